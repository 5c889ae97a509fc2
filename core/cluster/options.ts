import { MillraceError } from '../errors.ts';
import { byName, integer, type Rule, shape, text } from '../options.ts';
import { addressRule, isLoopback, siloTls, type TlsOptions } from '../wire/sockets.ts';

/** Makes a silo one of a cluster: all those that have the same store and `serviceId`. */
export interface ClusterOptions {
  /** Where it listens for other silos and for clients. 0, the default, picks a free one. */
  readonly port?: number | undefined;
  /** `'127.0.0.1'` by default. Any other than loopback needs a `secret` or mutual TLS. */
  readonly host?: string | undefined;
  /** The `host:port` at which others reach it. By default where it listens, or for all interfaces its host name. */
  readonly advertise?: string | undefined;
  /** Shared by all silos and clients. It never crosses the wire. */
  readonly secret?: string | undefined;
  /** Encrypts the connections of silos and clients. Without it they are plain TCP. */
  readonly tls?: TlsOptions | undefined;
  /** For placement strategies to read, such as `{ zone: 'a' }`. */
  readonly labels?: Readonly<Record<string, string>> | undefined;
}

const fields = shape({
  port: integer(0, 65_535),
  host: text,
  advertise: addressRule,
  secret: text,
  tls: siloTls,
  labels: byName(text),
});

export const clusterOptions: Rule = (value, path) => {
  fields(value, path);
  const { host = '127.0.0.1', secret, tls } = value as ClusterOptions;
  if (tls?.mutual && tls.ca === undefined) {
    throw new MillraceError(
      'INVALID_OPTION',
      `${path}.tls.mutual needs a ca, or any publicly signed certificate would do.`,
    );
  }
  if (!isLoopback(host) && secret === undefined && !tls?.mutual) {
    throw new MillraceError(
      'INVALID_OPTION',
      `${path}.host is not loopback, so anyone could call its grains. Set a secret, or mutual TLS.`,
    );
  }
};
