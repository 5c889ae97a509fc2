import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';

/**
 * Gives a check that says why a request is refused, if it is. The Host must be one that no stranger's DNS can point
 * at this machine, and a browser's socket must come from our own page.
 */
export function gate(listenHost: string, origins: readonly string[]) {
  const names = ['localhost', listenHost.toLowerCase(), ...origins.map((origin) => new URL(origin).hostname)];
  return ({ host = '', origin }: IncomingHttpHeaders): string | undefined => {
    const url = /^[\w.:[\]-]+$/.test(host) && URL.canParse(`http://${host}`) ? new URL(`http://${host}`) : undefined;
    if (url === undefined || !(names.includes(url.hostname) || isIP(url.hostname.replace(/^\[|\]$/g, '')))) {
      return 'This server does not answer to that host name. Its --origin option adds one.';
    }
    if (origin !== undefined && origin !== url.origin && !origins.includes(origin)) {
      return 'This server does not answer pages of that origin. Its --origin option adds one.';
    }
    return undefined;
  };
}
