import type { FastifyInstance } from 'fastify';
import type { Logger, Silo } from 'millrace';
import type { Access, AccessRequest } from './access.ts';
import type { Admission } from './caller.ts';
import type { ExposedGrain, ExposedStream } from './exposure.ts';
import type { GatewayLimits } from './limits.ts';

/** What a gateway serves: a `Silo`, a `Client`, or a wrapper of one. When `stopped` resolves, readers are sent away. */
export type Backend = Pick<Silo, 'grain' | 'stream'> & Partial<Pick<Silo, 'stopped'>>;

/** Options of `startGateway`. Nothing is served unless `streams` or `grains` lists it. */
export interface GatewayOptions {
  /** `127.0.0.1` by default. Any address beyond loopback needs `tokens` or `authorize`. */
  readonly host?: string | undefined;
  /** 8080 by default. 0 takes a free one. */
  readonly port?: number | undefined;
  /** Each namespace may be listed once. */
  readonly streams?: readonly ExposedStream[] | undefined;
  /** Each type may be listed once. */
  readonly grains?: readonly ExposedGrain[] | undefined;
  /** Bearer tokens, by their holders' names or as a list. If there are any, every request needs one. */
  readonly tokens?: readonly string[] | Readonly<Record<string, string>> | undefined;
  /** Runs after the token has been checked, and before the body is read. Only `true` or an `Admission` lets it in. */
  readonly authorize?: ((request: AccessRequest) => boolean | Admission | Promise<boolean | Admission>) | undefined;
  /** Keeps grains' errors and error marks from callers: all, or those that it picks. A system error's text always is. */
  readonly hideErrors?: boolean | ((error: Error) => boolean) | undefined;
  /** Other sites whose pages may use it, such as `https://app.example.com`. They get CORS headers. */
  readonly origins?: readonly string[] | undefined;
  /** The names that it answers to, beside `localhost`, IP addresses and the hosts of `origins`. */
  readonly hosts?: readonly string[] | undefined;
  /** Those that are left out have their defaults. */
  readonly limits?: GatewayLimits | undefined;
  /** Hears of the server's own failures and grains' errors, each kind once a second at most. By default they go to standard error. */
  readonly logger?: Logger | undefined;
  /** Registers further routes, before it listens. They are guarded only where they call `access`. */
  readonly extend?: ((app: FastifyInstance, access: Access) => unknown) | undefined;
}

/** The options that `startGateway` and the plugin share. */
export const SHARED_OPTIONS = [
  'streams',
  'grains',
  'tokens',
  'authorize',
  'hideErrors',
  'origins',
  'hosts',
  'limits',
  'logger',
  'extend',
];

/** What Fastify passes on to a plugin, among the plugin's own options. */
export const FASTIFY_OPTIONS = ['prefix', 'logLevel', 'logSerializers'];
