import { createHash } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { FastifyRequest } from 'fastify';
import { LRUCache } from 'lru-cache';
import { Allowance } from '../shared/allowance.ts';
import { gate, isLoopback } from '../shared/gate.ts';
import { type Admission, type Caller, callerFrom, isAdmission } from './caller.ts';
import { demand, hasFields, isListOf } from './checks.ts';
import type { GatewayOptions } from './options.ts';
import { Problem } from './problem.ts';

/** What a request wants to do, as its path says. Nothing has checked yet that what it names is served. */
export type Intent =
  | {
      /** `subscribe` is asked once, when the connection opens. */
      readonly action: 'publish' | 'subscribe';
      /** As it was given to `defineStream`. */
      readonly namespace: string;
      /** The stream's, percent-decoded. */
      readonly key: string;
    }
  | {
      /** It is asked even if the answer is cached. */
      readonly action: 'call';
      /** The class's `static type`. */
      readonly type: string;
      /** The grain's, percent-decoded. */
      readonly key: string;
      /** The grain's, and not HTTP's. */
      readonly method: string;
    }
  | {
      /** `describe` reads the OpenAPI document. `admin` is the dashboard, which reads every grain and stream. */
      readonly action: 'describe' | 'admin';
    };

/** What the `authorize` hook judges. */
export type AccessRequest = Intent & {
  /** The name of the listed token that came with it, or its index if `tokens` is an array. */
  readonly caller: string | undefined;
  /** The bearer token as it came, for a hook that verifies tokens itself. */
  readonly token: string | undefined;
  /** By their names in lower case. */
  readonly headers: IncomingHttpHeaders;
  /** The other end of the connection, which behind a proxy is the proxy. */
  readonly ip: string;
};

/** The gateway's guard, for further routes. Each method throws an error that the gateway sends as problem+json. */
export interface Access {
  /** Checks only Host and Origin, which is enough for a page that holds no data. */
  screen(request: FastifyRequest): void;
  /** Checks Host, Origin, the rate, the token and the hook. Await it: it gives a promise if the hook does. */
  check(request: FastifyRequest, intent: Intent): void | Promise<void>;
}

/** The most callers whose rates are remembered. The one that has been away longest is forgotten first. */
const MAX_RATES = 10_000;

/** Tokens are looked up by their digests, so the time that takes tells nothing about them. */
export const digest = (text: string): string => createHash('sha256').update(text).digest('base64url');

const isOrigin = (text: string): boolean => URL.canParse(text) && new URL(text).origin === text;

export class Guard implements Access {
  readonly #callers = new Map<string, string>();
  readonly #authorize: GatewayOptions['authorize'];
  readonly #origins: readonly string[];
  readonly #gate: ReturnType<typeof gate>;
  readonly #rates = new LRUCache<string, Allowance>({ max: MAX_RATES });
  readonly #admissions = new WeakMap<FastifyRequest, Admission>();
  #perSecond = Infinity;

  constructor({ tokens = [], authorize, origins = [], hosts = [] }: GatewayOptions) {
    demand(
      (Array.isArray(tokens) || hasFields(tokens)) && isListOf(Object.values(tokens), (t) => /^[!-~]+$/.test(t)),
      'tokens',
      'an array or an object of tokens, each of printable ASCII with no spaces',
    );
    demand(authorize === undefined || typeof authorize === 'function', 'authorize', 'a function');
    demand(isListOf(origins, isOrigin), 'origins', 'an array of origins with no path, such as https://app.example.com');
    demand(
      isListOf(hosts, (host) => /^[\w.-]+$/.test(host)),
      'hosts',
      'an array of host names with no port',
    );
    for (const [name, token] of Object.entries(tokens)) this.#callers.set(digest(token), name);
    demand(this.#callers.size === Object.keys(tokens).length, 'tokens', 'all different');
    this.#authorize = authorize;
    this.#origins = [...origins];
    this.#gate = gate(hosts, origins, { host: 'hosts', origin: 'origins' });
  }

  /** It has neither tokens nor a hook. */
  get isOpen(): boolean {
    return this.#callers.size === 0 && this.#authorize === undefined;
  }

  setRate(perSecond: number): void {
    if (perSecond !== this.#perSecond) this.#rates.clear();
    this.#perSecond = perSecond;
  }

  listsOrigin(origin: string): boolean {
    return this.#origins.includes(origin);
  }

  screen({ headers }: FastifyRequest): void {
    // HTTP/2 has the host in a header of its own.
    const authority = headers[':authority'];
    const refusal = this.#gate(typeof authority === 'string' ? { ...headers, host: authority } : headers);
    if (refusal !== undefined) throw new Problem(403, 'FORBIDDEN', refusal);
    // Another site's image or script tag sends no Origin.
    if (headers['sec-fetch-mode'] === 'no-cors' && /^(cross|same)-site$/.test(String(headers['sec-fetch-site'])))
      throw new Problem(403, 'FORBIDDEN', 'This server cannot be embedded in the pages of other sites.');
  }

  check(request: FastifyRequest, intent: Intent): void | Promise<void> {
    this.screen(request);
    const token = tokenOf(request);
    const caller = this.#named(token);
    this.#count(caller === undefined ? request.ip : `token ${caller}`);
    if (caller === undefined && this.#callers.size > 0) throw unauthorized(token);
    // The gateway's plugin does not choose where its host listens, so it has to look at each connection.
    if (this.isOpen && !isLocal(request.socket.localAddress))
      throw new Problem(403, 'FORBIDDEN', 'With no tokens or authorize hook, this server answers only on loopback.');
    if (this.#authorize === undefined) return;

    const judge = (allowed: unknown): void => {
      if (allowed === true) return;
      if (isAdmission(allowed)) return void this.#admissions.set(request, allowed);
      if (token === undefined) throw unauthorized(token);
      throw new Problem(403, 'FORBIDDEN', 'This caller may not do that.');
    };
    const answer = this.#authorize({ ...intent, caller, token, headers: request.headers, ip: request.ip });
    return typeof answer === 'boolean' ? judge(answer) : Promise.resolve(answer).then(judge);
  }

  /** For a request that `check` has let in. */
  callerOf(request: FastifyRequest): Caller {
    const listed = this.#named(tokenOf(request));
    return callerFrom(request.headers, listed, this.#authorize && (this.#admissions.get(request) ?? { allow: true }));
  }

  #named(token: string | undefined): string | undefined {
    return token === undefined || this.#callers.size === 0 ? undefined : this.#callers.get(digest(token));
  }

  #count(who: string): void {
    if (this.#perSecond === Infinity) return;
    let rate = this.#rates.get(who);
    if (rate === undefined) {
      rate = new Allowance(this.#perSecond, this.#perSecond);
      this.#rates.set(who, rate);
    }
    if (!rate.take()) throw new Problem(429, 'RATE_LIMITED', `The limit is ${this.#perSecond} requests a second.`);
  }
}

/** A Unix socket and an injected request have no address. */
const isLocal = (address: string | undefined): boolean => address === undefined || isLoopback(address);

/** A browser's EventSource and WebSocket cannot set a header, so a GET may have its token in the query. */
function tokenOf({ headers: { authorization }, method, query }: FastifyRequest): string | undefined {
  if (authorization !== undefined) return /^Bearer +(\S+)$/i.exec(authorization)?.[1];
  const given = method === 'GET' ? (query as Record<string, unknown> | null)?.access_token : undefined;
  return typeof given === 'string' ? given : undefined;
}

function unauthorized(token: string | undefined): Problem {
  const detail = token === undefined ? 'Send a token, as "Authorization: Bearer <token>".' : 'The token is not known.';
  return new Problem(401, 'UNAUTHORIZED', detail);
}
