import type { Logger, Silo } from 'millrace';
import { type AccessOptions, Guard } from './access.ts';
import { demand } from './checks.ts';
import { type ExposedGrain, type ExposedStream, Exposure } from './exposure.ts';
import { type GatewayLimits, type SomeLimits, withLimits } from './limits.ts';
import { Problem, type Report, reporter } from './problem.ts';

/** A `Silo`, or a `Client` of a cluster. */
export type Backend = Pick<Silo, 'grain' | 'stream'> & Partial<Pick<Silo, 'stopped'>>;

/** The options that `startGateway` and the plugin share. */
export interface CommonOptions extends AccessOptions {
  readonly streams?: readonly ExposedStream[] | undefined;
  readonly grains?: readonly ExposedGrain[] | undefined;
  readonly limits?: SomeLimits | undefined;
  /** Hears of the server's own failures, which go to standard error by default. */
  readonly logger?: Logger | undefined;
}

export const COMMON_OPTIONS = ['streams', 'grains', 'tokens', 'authorize', 'origins', 'hosts', 'limits', 'logger'];

/** What the routes of one gateway share. */
export class Context {
  readonly backend: Backend;
  readonly exposure: Exposure;
  readonly guard: Guard;
  readonly report: Report;
  limits: GatewayLimits = withLimits({});
  #pendingRequests = 0;
  #pendingBytes = 0;

  constructor(backend: Backend, options: CommonOptions) {
    const { logger } = options;
    demand(typeof backend?.stream === 'function', "The gateway's silo", 'a Silo or a Client');
    const canLog = typeof logger?.warn === 'function' && typeof logger.error === 'function';
    demand(logger === undefined || canLog, 'logger', 'an object with info, warn and error');
    this.backend = backend;
    this.exposure = new Exposure(options.streams, options.grains);
    this.guard = new Guard(options);
    this.report = reporter(logger);
    this.setLimits(options.limits ?? {});
  }

  setLimits(limits: SomeLimits): void {
    this.limits = withLimits(limits, this.limits);
    this.guard.setRate(this.limits.requestsPerSecond);
  }

  /** Counts work as pending until `release`, or refuses it if too much is. */
  hold(requests: number, bytes: number): void {
    const { pendingRequests, pendingBytes } = this.limits;
    if (this.#pendingRequests + requests > pendingRequests || this.#pendingBytes + bytes > pendingBytes)
      throw new Problem(503, 'OVERLOADED', 'Too many requests are waiting, so this one was not begun. Try again.');
    this.#pendingRequests += requests;
    this.#pendingBytes += bytes;
  }

  release(requests: number, bytes: number): void {
    this.#pendingRequests -= requests;
    this.#pendingBytes -= bytes;
  }
}
