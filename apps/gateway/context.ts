import { Guard } from './access.ts';
import { demand } from './checks.ts';
import { type Disclose, disclosure } from './disclosure.ts';
import { Exposure } from './exposure.ts';
import { Frames } from './json.ts';
import { type GatewayLimits, type Limits, limitsOf } from './limits.ts';
import type { Backend, GatewayOptions } from './options.ts';
import { Outflow } from './outflow.ts';
import { Problem, type Report, reporter } from './problem.ts';

/** What the routes of one gateway share. */
export class Context {
  readonly backend: Backend;
  readonly exposure: Exposure;
  readonly guard: Guard;
  readonly report: Report;
  readonly disclose: Disclose;
  readonly #logger: GatewayOptions['logger'];
  readonly #warned = new Set<string>();
  readonly frames = new Frames();
  readonly outflow = new Outflow(() => this.limits);
  limits: Limits = limitsOf({});
  #pendingRequests = 0;
  #pendingBytes = 0;

  constructor(backend: Backend, options: GatewayOptions) {
    const { logger } = options;
    demand(typeof backend?.stream === 'function', "The gateway's silo", 'a Silo or a Client');
    const canLog = typeof logger?.warn === 'function' && typeof logger.error === 'function';
    demand(logger === undefined || canLog, 'logger', 'an object with info, warn and error');
    this.backend = backend;
    this.exposure = new Exposure(options.streams, options.grains);
    this.guard = new Guard(options);
    this.report = reporter(logger);
    this.disclose = disclosure(options.hideErrors);
    this.#logger = logger;
    this.setLimits(options.limits ?? {});
  }

  setLimits(limits: GatewayLimits): void {
    this.limits = limitsOf(limits);
    this.guard.setRate(this.limits.requestsPerSecond);
  }

  warnOnce(message: string): void {
    if (this.#warned.has(message)) return;
    this.#warned.add(message);
    if (this.#logger === undefined) console.error(`millrace: ${message}`);
    else this.#logger.warn({}, message);
  }

  /** Counts work as pending until `release`, or refuses it if too much is. `already` is what this request holds. */
  hold(requests: number, bytes: number, already = 0): void {
    const { pendingRequests, pendingBytes } = this.limits;
    if (this.#pendingRequests + requests > pendingRequests || this.#pendingBytes + bytes > pendingBytes) {
      if (already + bytes <= pendingBytes)
        throw new Problem(503, 'OVERLOADED', 'Too many requests are waiting, so this one was not begun. Try again.');
      const detail = `The body would take about ${already + bytes} bytes once parsed, and limits.pendingBytes is ${pendingBytes}.`;
      throw new Problem(413, 'TOO_LARGE', detail);
    }
    this.#pendingRequests += requests;
    this.#pendingBytes += bytes;
  }

  release(requests: number, bytes: number): void {
    this.#pendingRequests -= requests;
    this.#pendingBytes -= bytes;
  }
}
