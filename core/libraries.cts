// Libraries that are slow to import, and are needed at once when they are. This file is CommonJS because a bundler
// follows a plain `require` and keeps it lazy, and cannot see through `createRequire`.

const libraries = {
  /** A bundler's stand-in for `module` names no file. Nor does Vitest's, which runs this file where it is. */
  isBundled: typeof module.filename !== 'string' && !(typeof __filename === 'string' && __filename.endsWith('.cts')),
  rxjs: (): typeof import('rxjs') => require('rxjs'),
  classValidator: (): typeof import('class-validator') => require('class-validator'),
  validationExecutor: (): unknown => require('class-validator/cjs/validation/ValidationExecutor').ValidationExecutor,
  /** The `try` also tells a bundler that the package need not be installed. */
  transformerStorage(): unknown {
    try {
      return require('class-transformer/cjs/storage').defaultMetadataStorage;
    } catch {
      return undefined;
    }
  },
};

// @ts-expect-error Node cannot strip this form, which is the only typed export that a CommonJS file has.
export = libraries;
