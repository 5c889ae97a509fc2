import { readdir, readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { dirname, extname, join } from 'node:path';
import { MillraceError } from 'millrace';

const TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
];

export const SECURITY_HEADERS = {
  'content-security-policy': POLICY.join('; '),
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cross-origin-resource-policy': 'same-origin',
  'cross-origin-opener-policy': 'same-origin',
  'cache-control': 'no-store',
};

export interface PageFile {
  readonly type: string;
  readonly body: Buffer;
}

function packageRoot(): string {
  try {
    // A CommonJS bundle has no `import.meta`, and is the program itself.
    return dirname(createRequire(import.meta.url ?? process.argv[1]).resolve('millrace/package.json'));
  } catch (cause) {
    const advice = 'Leave millrace external (--external:millrace), and install it beside the bundle.';
    throw new MillraceError('DRIVER_MISSING', `The page's files cannot be bundled. ${advice}`, { cause });
  }
}

/** The page's files by their names in a URL. They are read once, so that no request ever names a file on disk. */
export async function readPageFiles(app: 'chat' | 'dashboard'): Promise<Map<string, PageFile>> {
  // The compiler copies no assets, so the package ships them in their source folder.
  const folder = join(packageRoot(), 'apps', app, 'page');
  const files = new Map<string, PageFile>();
  for (const name of await readdir(folder)) {
    const type = TYPES[extname(name)];
    if (type === undefined) continue;
    files.set(name === 'index.html' ? '' : name, { type, body: await readFile(join(folder, name)) });
  }
  return files;
}
