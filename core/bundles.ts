import { MillraceError } from './errors.ts';
import libraries from './libraries.cts';

/** Whether this code runs from a bundle, and not from the package's own files. */
export const isBundled: boolean = libraries.isBundled;

/**
 * Imports a package that needs files of its own, such as a native module, and so cannot be part of a bundle.
 * Its name is not a literal here, so a bundler leaves it to be found beside the bundle.
 */
export async function importExternal<T>(name: string, user: string): Promise<T> {
  try {
    return await import(/* webpackIgnore: true */ /* @vite-ignore */ name);
  } catch (cause) {
    if (!isBundled) throw cause;
    const advice = `Leave it external (--external:${name}), and install it beside the bundle.`;
    throw new MillraceError('DRIVER_MISSING', `${user} needs ${name}, which cannot be bundled. ${advice}`, { cause });
  }
}

/** For a package that could not be loaded. In an ES module bundle, that is any which requires Node's own modules. */
export function missingDriver(user: string, name: string, cause: unknown): MillraceError {
  const advice = isBundled
    ? 'Leave millrace external (--external:millrace), and install both beside the bundle.'
    : `Install it with "npm install ${name}".`;
  return new MillraceError('DRIVER_MISSING', `${user} needs the ${name} package. ${advice}`, { cause });
}
