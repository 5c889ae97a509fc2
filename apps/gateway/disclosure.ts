import { getSystemErrorMap } from 'node:util';
import { demand } from './checks.ts';
import { plain } from './json.ts';
import type { GatewayOptions } from './options.ts';

/** Gives what a caller may see of an error from a grain or a producer. */
export type Disclose = (error: Error) => { readonly name: string; readonly message: string; readonly code?: unknown };

const HIDDEN = 'It failed on the server, which keeps the reason to itself.';
const MAX_CAUSES = 4;

/** The two that are left out are also ordinary words. */
const SYSTEM_CODES = [...getSystemErrorMap().values()]
  .map(([code]) => code)
  .filter((code) => code !== 'EOF' && code !== 'UNKNOWN');
/** It also finds a system error's text where another error quotes it. */
const SYSTEM_TEXT = new RegExp(
  `\\b(${SYSTEM_CODES.join('|')}|ENOTFOUND)\\b|Command failed: |Cannot find (module|package) `,
);
const NODE_CODE = /^ERR_(DLOPEN|FS|OSSL|SSL|TLS)_/;

/** It comes from the system or from Node, whose messages name paths, hosts and commands, or it repeats one that does. */
function isSystemError(error: Error, depth = 0): boolean {
  const { code, syscall, message, stack, cause } = error as NodeJS.ErrnoException;
  if (typeof syscall === 'string' || SYSTEM_TEXT.test(message)) return true;
  // Node puts its own errors' codes in the first line of their stacks.
  if (typeof code === 'string' && (NODE_CODE.test(code) || String(stack).includes(` [${code}]: `))) return true;
  if (!(cause instanceof Error) || depth === MAX_CAUSES) return false;
  const { path, address, hostname } = cause as Error & Record<string, unknown>;
  const repeats = (text: unknown): boolean => typeof text === 'string' && text !== '' && String(message).includes(text);
  return [cause.message, path, address, hostname].some(repeats) && isSystemError(cause, depth + 1);
}

export function disclosure(hide: GatewayOptions['hideErrors'] = false): Disclose {
  demand(typeof hide === 'boolean' || typeof hide === 'function', 'hideErrors', 'true, false or a function');
  const isHidden = (error: Error): boolean => {
    try {
      return typeof hide === 'boolean' ? hide : Boolean(hide(error));
    } catch {
      return true;
    }
  };
  return (error) => {
    if (isHidden(error)) return { name: 'Error', message: HIDDEN };
    const message = isSystemError(error) ? HIDDEN : error.message;
    return { name: error.name, message, code: plain(Reflect.get(error, 'code')) };
  };
}
