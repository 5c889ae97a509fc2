import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';

export const isLoopback = (host: string): boolean => /^(localhost|::1|(::ffff:)?127(\.\d{1,3}){3})$/.test(host);

/**
 * Gives a check that says why a request is refused, if it is. The Host must be one that no stranger's DNS can point
 * at this machine, and a browser's request must come from our own page or a listed origin. `remedies` names the
 * settings that would let it in.
 */
export function gate(
  hosts: readonly string[],
  origins: readonly string[],
  remedies: { readonly host: string; readonly origin: string },
): (headers: IncomingHttpHeaders) => string | undefined {
  const names = ['localhost', ...hosts, ...origins.map((origin) => new URL(origin).hostname)].map((name) =>
    name.toLowerCase(),
  );
  // Nearly every request has the same Host as the one before, and is spared the parsing.
  let known: { readonly host: string; readonly origin: string } | undefined;
  return ({ host = '', origin }) => {
    if (known?.host !== host) {
      const url = /^[\w.:[\]-]+$/.test(host) && URL.canParse(`http://${host}`) ? new URL(`http://${host}`) : undefined;
      if (url === undefined || !(names.includes(url.hostname) || isIP(url.hostname.replace(/^\[|\]$/g, '')))) {
        return `This server does not answer to that host name. Its ${remedies.host} option adds one.`;
      }
      known = { host, origin: url.origin };
    }
    if (origin !== undefined && origin !== known.origin && !origins.includes(origin)) {
      return `This server does not answer pages of that origin. Its ${remedies.origin} option adds one.`;
    }
    return undefined;
  };
}
