import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

const isTypeScript = (path: string): boolean => /\.[cm]?tsx?$/.test(path);

/** What Node says of TypeScript that it cannot run by itself. */
const NODE_REFUSALS = ['ERR_UNKNOWN_FILE_EXTENSION', 'ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX'];

function tsxFor(path: string): string | undefined {
  try {
    return createRequire(path).resolve('tsx');
  } catch {
    return undefined;
  }
}

/** Has the project's own tsx, if it has one, compile what is imported from now on. Otherwise it is up to Node. */
export async function prepareForTypeScript(path: string): Promise<void> {
  const tsx = isTypeScript(path) ? tsxFor(path) : undefined;
  if (tsx === undefined) return;
  // For a CommonJS project tsx would compile Millrace as well, into a second copy, unless Node has required it first.
  const require = createRequire(import.meta.url);
  const { exports } = require('millrace/package.json') as { exports: object };
  for (const entryPoint of Object.keys(exports)) require(`millrace${entryPoint.slice(1)}`);
  await import(pathToFileURL(tsx).href);
}

/** What an app module needs, if it failed to load for want of a compiler. */
export function typeScriptAdvice(path: string, error: unknown): string | undefined {
  const { code = '', message = '' } = Object(error) as Partial<NodeJS.ErrnoException>;
  // Node only strips types, so it also fails on decorators, and on an import of "./grain.js" that means grain.ts.
  const mayNeedCompiler =
    error instanceof SyntaxError || (code === 'ERR_MODULE_NOT_FOUND' && /find module/.test(message));
  const needsTsx = isTypeScript(path) && mayNeedCompiler && tsxFor(path) === undefined;
  if (!needsTsx && !NODE_REFUSALS.includes(code)) return undefined;
  return `${message.replace(/\.?$/, '.')}
To run TypeScript that Node ${process.versions.node} cannot, install tsx: "npm install --save-dev tsx".
Or compile it, and name the JavaScript.`;
}
