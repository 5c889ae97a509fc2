import type { DeliveryRequest, OtherSilos } from '../delivery/other-silos.ts';
import type { QueueLimits } from '../delivery/simple-delivery.ts';
import { MillraceError, quote } from '../errors.ts';
import type { Catalog } from '../grains/catalog.ts';
import { ancestryOf, Wait } from '../grains/cycles.ts';
import { unknownType } from '../grains/grain-type.ts';
import { Moved } from '../grains/moved.ts';
import type { GrainRequest, RequestHandlers } from '../grains/router.ts';
import type { Lifetime } from '../lifetime.ts';
import type { Heartbeat } from '../membership/heartbeat.ts';
import type { Peers } from '../membership/peers.ts';
import type { GrainAddress, ValueContext } from '../values/context.ts';
import { aborted, isThenable } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import type { SharedEvents } from '../wire/events.ts';
import { eventSenderOf } from '../wire/events.ts';
import type { Locator } from './locator.ts';
import { nameOf } from './shards.ts';

const RETRY_INTERVAL_MS = 20;
/** The protocol's name for a request to a grain. */
export const GRAIN_REQUEST = 'errand';

/** A request on the wire. `follows` is the request before it to the same grain, if that is still unanswered. */
export type WireRequest = [
  operation: GrainRequest['operation'],
  type: string,
  key: string,
  payload: unknown,
  follows: number,
  ancestry: ReturnType<typeof ancestryOf>,
  undecided: boolean,
  provider: string | undefined,
  events: SharedEvents | undefined,
];

/** The request's result, or word that it did not start because its grain is elsewhere. */
export type WireReply = [started: true, result: unknown] | [started: false, to: string | undefined];

interface Pending {
  readonly request: GrainRequest;
  readonly number: number;
  waitingSince: number;
  /** When it was last offered to a silo that was still finishing with its grain. */
  calledBackAt?: number;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** The requests for one grain that are under way or waiting. */
interface Route {
  readonly grain: GrainAddress;
  readonly name: string;
  waiting: Pending[];
  /** All that are under way are at one place, so that a grain that moves still gets one sender's requests in order. */
  underWay: number;
  at: Connection | 'here' | undefined;
  lastId: number;
  bounced: boolean;
  decided: boolean;
}

export interface RouteParts {
  readonly locator: Locator;
  readonly peers: Peers;
  readonly heartbeat: Heartbeat;
  readonly handlers: RequestHandlers;
  readonly catalog: Catalog;
  readonly values: ValueContext;
  /** The silo's own, for a type whose class it lacks. */
  readonly limits: QueueLimits;
  readonly lifetime: Lifetime;
}

/** Takes requests to wherever their grains are. One is sent again only when it is known not to have started. */
export class Routes implements OtherSilos {
  readonly #parts: RouteParts;
  readonly #routes = new Map<string, Route>();
  readonly #stuck = new Set<Route>();
  #count = 0;
  #requests = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(parts: RouteParts) {
    this.#parts = parts;
  }

  /** Nothing but deliveries is under way. Those are safe to abandon, and their lanes account for them. */
  get idle(): boolean {
    return this.#requests === 0;
  }

  isHere(grain: GrainAddress): boolean {
    return this.#parts.locator.isSurelyHere(grain) && !(this.#routes.size > 0 && this.#routes.has(nameOf(grain)));
  }

  admits(grain: GrainAddress): boolean {
    return this.#parts.locator.admits(grain);
  }

  hostOf(grain: GrainAddress): string | undefined {
    return this.#parts.locator.hostOf(grain);
  }

  hasDied(member: string | undefined): Promise<boolean> {
    return this.#parts.locator.hasDied(member);
  }

  moved(grain: GrainAddress, { to }: Moved): void {
    if (to !== undefined) this.#parts.locator.remember(grain, to);
  }

  send(grain: GrainAddress, request: GrainRequest): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { lifetime, limits } = this.#parts;
      lifetime.closed.throwIfAborted();
      const name = nameOf(grain);
      const route = this.#routes.get(name) ?? {
        grain,
        name,
        waiting: [],
        underWay: 0,
        at: undefined,
        lastId: 0,
        bounced: false,
        decided: false,
      };
      if (route.waiting.length >= limits.maxMailbox) {
        throw new MillraceError(
          'OVERLOADED',
          `${route.waiting.length} messages are waiting for a grain's silo, which is maxMailbox.`,
        );
      }
      this.#routes.set(name, route);
      if (request.operation !== 'deliver') this.#requests++;
      if (route.waiting.push({ request, number: this.#count++, waitingSince: 0, resolve, reject }) > 1) return;
      // Whether the sender awaits it decides its ancestry, and shows only after the microtask that `await` takes.
      if (request.parent instanceof Wait) queueMicrotask(() => queueMicrotask(() => this.#advance(route)));
      else this.#advance(route);
    });
  }

  /** Something has changed that may let stuck requests go. */
  readonly retry = (): void => {
    const stuck = [...this.#stuck];
    this.#stuck.clear();
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const route of stuck) {
      if (route.underWay === 0) route.bounced = false;
      this.#advance(route);
    }
  };

  #advance(route: Route): void {
    try {
      const place = route.bounced || route.waiting.length === 0 ? undefined : this.#placeOf(route.grain);
      if (place !== undefined && (route.underWay === 0 || place === route.at)) {
        route.at = place;
        for (const pending of route.waiting.splice(0)) this.#dispatch(route, pending, place);
      }
    } catch (error) {
      for (const pending of route.waiting.splice(0)) this.#end(pending, pending.reject, error);
    }
    if (route.waiting.length > 0) this.#expire(route);
    if (route.waiting.length > 0) this.#callBack(route);
    if (route.waiting.length > 0) {
      this.#stuck.add(route);
      this.#timer ??= setTimeout(this.retry, RETRY_INTERVAL_MS);
    } else if (route.underWay === 0 && this.#routes.get(route.name) === route) {
      this.#routes.delete(route.name);
    }
  }

  /** A turn that holds up its grain's handover may be waiting for a call back, which only the old silo can then serve. */
  #callBack(route: Route): void {
    const { locator, peers } = this.#parts;
    const releaser = locator.releaserOf(route.grain);
    if (releaser === undefined) return;
    const connection = releaser === 'here' ? undefined : peers.linkTo(releaser)?.connection;
    const now = performance.now();
    route.waiting = route.waiting.filter((pending) => {
      const ancestry = ancestryOf(pending.request.parent);
      if (!ancestry?.length || now - (pending.calledBackAt ?? 0) < RETRY_INTERVAL_MS) return true;
      const place = locator.takesCallBack(route.grain, ancestry) ? 'here' : connection;
      if (place === undefined || (route.underWay > 0 && place !== route.at)) return true;
      pending.calledBackAt = now;
      route.at = place;
      this.#dispatch(route, pending, place);
      return false;
    });
  }

  #placeOf(grain: GrainAddress): Connection | 'here' | undefined {
    const { locator, peers, lifetime } = this.#parts;
    const { closed, stopping } = lifetime;
    closed.throwIfAborted();
    if (!locator.knows(grain.type)) throw unknownType(grain.type);
    const member = locator.locate(grain);
    const here = locator.isSelf(member);
    if (here && locator.admits(grain)) return 'here';
    // When all that could host the grain are stopping too, there is nobody to wait for.
    if (stopping.aborted && (member === undefined || member.leaving)) throw stopping.reason;
    return member === undefined || here ? undefined : peers.linkTo(member)?.connection;
  }

  #dispatch(route: Route, pending: Pending, place: Connection | 'here'): void {
    const settle = (settler: (outcome: unknown) => void, outcome: unknown): void => {
      route.underWay--;
      this.#end(pending, settler, outcome);
      if (route.underWay === 0) this.#advance(route);
    };
    const failed = (error: unknown): void =>
      error instanceof Moved ? this.#bounce(route, pending, error.to) : settle(pending.reject, error);
    route.underWay++;
    try {
      if (place === 'here') {
        const result = this.#parts.handlers.run(route.grain, pending.request);
        (isThenable(result) ? result : Promise.resolve(result)).then((value) => settle(pending.resolve, value), failed);
      } else {
        this.#request(route, pending.request, place).then(
          ([started, result]) => (started ? settle(pending.resolve, result) : this.#bounce(route, pending, result)),
          failed,
        );
      }
    } catch (error) {
      queueMicrotask(() => failed(error));
    }
  }

  #request(
    route: Route,
    {
      operation,
      payload,
      parent,
      provider,
      events,
      signal,
    }: GrainRequest & Partial<Pick<DeliveryRequest, 'provider' | 'events'>>,
    connection: Connection,
  ): Promise<WireReply> {
    const { catalog, values } = this.#parts;
    const { type, key } = route.grain;
    const follows = route.underWay > 1 ? route.lastId : 0;
    const undecided = !route.decided && catalog.typeNamed(type) === undefined;
    const send = (shared?: SharedEvents): Promise<unknown> =>
      connection.request(
        GRAIN_REQUEST,
        [operation, type, key, payload, follows, ancestryOf(parent), undecided, provider, shared] satisfies WireRequest,
        signal,
      );
    const reply = events === undefined ? send() : eventSenderOf(connection).send(events, values, send);
    route.lastId = connection.lastId;
    return reply as Promise<WireReply>;
  }

  #bounce(route: Route, pending: Pending, to: string | undefined): void {
    const position = route.waiting.findLastIndex((other) => other.number < pending.number);
    route.waiting.splice(position + 1, 0, pending);
    route.underWay--;
    route.bounced = true;
    if (to === undefined) this.#parts.heartbeat.suspectTable();
    else this.#parts.locator.remember(route.grain, to);
    route.decided ||= to !== undefined;
    // The first redirection is followed at once. Anything else waits a little, since the tables have yet to agree.
    if (to !== undefined && route.underWay === 0 && pending.waitingSince === 0) route.bounced = false;
    pending.waitingSince ||= performance.now();
    this.#advance(route);
  }

  #expire(route: Route): void {
    const now = performance.now();
    const { catalog, limits } = this.#parts;
    const { type, key } = route.grain;
    const timeoutMs = catalog.typeNamed(type)?.callTimeoutMs ?? limits.callTimeoutMs;
    route.waiting = route.waiting.filter((pending) => {
      const { signal } = pending.request;
      if (signal?.aborted) this.#end(pending, pending.reject, aborted(signal));
      if (signal?.aborted) return false;
      pending.waitingSince ||= now;
      if (now - pending.waitingSince < timeoutMs) return true;
      const message = `No silo took ${type} ${quote(key)} within ${timeoutMs} ms, so nothing was run.`;
      this.#end(pending, pending.reject, new MillraceError('SILO_UNAVAILABLE', message));
      return false;
    });
  }

  #end(pending: Pending, settler: (outcome: unknown) => void, outcome: unknown): void {
    if (pending.request.operation !== 'deliver') this.#requests--;
    settler(outcome);
  }
}
