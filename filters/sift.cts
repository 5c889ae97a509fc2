// CommonJS, so that a bundler follows the `require` and keeps it lazy.

// @ts-expect-error Node cannot strip this form, which is the only typed export that a CommonJS file has.
export = (): unknown => require('sift');
