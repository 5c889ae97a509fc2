import { MillraceError, quote } from '../errors.ts';
import { ancestryOf, Wait } from '../grains/cycles.ts';
import { type Errand, runErrand } from '../grains/errands.ts';
import { unknownType } from '../grains/grain-type.ts';
import type { GrainAddress } from '../values/context.ts';
import { aborted, isThenable } from '../waiting.ts';
import type { Connection } from '../wire/connection.ts';
import { EventSender, type SharedEvents } from '../wire/events.ts';
import type { Cluster } from './cluster.ts';
import { nameOf } from './directory.ts';
import { grainHash } from './handover.ts';
import { Moved } from './moved.ts';

const RETRY_INTERVAL_MS = 20;

/** An errand on the wire. `follows` is the request before it to the same grain, if that is still unanswered. */
export type ErrandRequest = [
  operation: Errand['operation'],
  type: string,
  key: string,
  payload: unknown,
  follows: number,
  ancestry: ReturnType<typeof ancestryOf>,
  undecided: boolean,
  provider: string | undefined,
  events: SharedEvents | undefined,
];

/** The errand's result, or word that it did not start because its grain is elsewhere. */
export type ErrandReply = [started: true, result: unknown] | [started: false, to: string | undefined];

interface Parcel {
  readonly errand: Errand;
  readonly number: number;
  waitingSince: number;
  /** When it was last offered to a silo that was still finishing with its grain. */
  calledBackAt?: number;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** The errands for one grain that are under way or waiting. */
interface Route {
  readonly grain: GrainAddress;
  readonly name: string;
  waiting: Parcel[];
  /** All that are under way are at one place, so that a grain that moves still gets one sender's errands in order. */
  underWay: number;
  at: Connection | 'here' | undefined;
  lastId: number;
  bounced: boolean;
  decided: boolean;
}

const senders = new WeakMap<Connection, EventSender>();

export function eventSenderOf(connection: Connection): EventSender {
  const sender = senders.get(connection) ?? new EventSender();
  senders.set(connection, sender);
  return sender;
}

/** Takes errands to wherever their grains are. One is sent again only when it is known not to have started. */
export class Routes {
  readonly #cluster: Cluster;
  readonly #routes = new Map<string, Route>();
  readonly #stuck = new Set<Route>();
  #count = 0;
  #requests = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
  }

  /** Nothing but deliveries is under way. Those are safe to abandon, and their lanes account for them. */
  get idle(): boolean {
    return this.#requests === 0;
  }

  has(grain: GrainAddress): boolean {
    return this.#routes.size > 0 && this.#routes.has(nameOf(grain));
  }

  send(grain: GrainAddress, errand: Errand): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const { closed, settings } = this.#cluster.services;
      closed.throwIfAborted();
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
      if (route.waiting.length >= settings.maxMailbox) {
        throw new MillraceError(
          'OVERLOADED',
          `${route.waiting.length} messages are waiting for a grain's silo, which is maxMailbox.`,
        );
      }
      this.#routes.set(name, route);
      if (errand.operation !== 'deliver') this.#requests++;
      if (route.waiting.push({ errand, number: this.#count++, waitingSince: 0, resolve, reject }) > 1) return;
      // Whether the sender awaits it decides its ancestry, and shows only after the microtask that `await` takes.
      if (errand.parent instanceof Wait) queueMicrotask(() => queueMicrotask(() => this.#advance(route)));
      else this.#advance(route);
    });
  }

  /** Something has changed that may let stuck errands go. */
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
        for (const parcel of route.waiting.splice(0)) this.#dispatch(route, parcel, place);
      }
    } catch (error) {
      for (const parcel of route.waiting.splice(0)) this.#end(parcel, parcel.reject, error);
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
    const { handover, membership, peers } = this.#cluster;
    const releaser = membership.tenure.handingOver ? membership.tenure.releaserOf(grainHash(route.grain)) : undefined;
    const connection = releaser && peers.linkTo(releaser)?.connection;
    if (connection === undefined && !handover.busy) return;
    const now = performance.now();
    route.waiting = route.waiting.filter((parcel) => {
      const ancestry = ancestryOf(parcel.errand.parent);
      if (!ancestry?.length || now - (parcel.calledBackAt ?? 0) < RETRY_INTERVAL_MS) return true;
      const place = handover.takesCallBack(route.grain, ancestry) ? 'here' : connection;
      if (place === undefined || (route.underWay > 0 && place !== route.at)) return true;
      parcel.calledBackAt = now;
      route.at = place;
      this.#dispatch(route, parcel, place);
      return false;
    });
  }

  #placeOf(grain: GrainAddress): Connection | 'here' | undefined {
    const cluster = this.#cluster;
    const { closed, stopping } = cluster.services;
    closed.throwIfAborted();
    if (!cluster.knows(grain.type)) throw unknownType(grain.type);
    const member = cluster.locate(grain);
    const here = member?.id === cluster.membership.tenure.id;
    if (here && cluster.admits(grain)) return 'here';
    // When all that could host the grain are stopping too, there is nobody to wait for.
    if (stopping.aborted && (member === undefined || member.leaving)) throw stopping.reason;
    return member === undefined || here ? undefined : cluster.peers.linkTo(member)?.connection;
  }

  #dispatch(route: Route, parcel: Parcel, place: Connection | 'here'): void {
    const settle = (settler: (outcome: unknown) => void, outcome: unknown): void => {
      route.underWay--;
      this.#end(parcel, settler, outcome);
      if (route.underWay === 0) this.#advance(route);
    };
    const failed = (error: unknown): void =>
      error instanceof Moved ? this.#bounce(route, parcel, error.to) : settle(parcel.reject, error);
    route.underWay++;
    try {
      if (place === 'here') {
        const result = runErrand(this.#cluster.services, route.grain, parcel.errand);
        (isThenable(result) ? result : Promise.resolve(result)).then((value) => settle(parcel.resolve, value), failed);
      } else {
        this.#request(route, parcel.errand, place).then(
          ([started, result]) => (started ? settle(parcel.resolve, result) : this.#bounce(route, parcel, result)),
          failed,
        );
      }
    } catch (error) {
      queueMicrotask(() => failed(error));
    }
  }

  #request(
    route: Route,
    { operation, payload, parent, provider, events, signal }: Errand,
    connection: Connection,
  ): Promise<ErrandReply> {
    const { catalog, outside } = this.#cluster.services;
    const { type, key } = route.grain;
    const follows = route.underWay > 1 ? route.lastId : 0;
    const undecided = !route.decided && catalog.typeNamed(type) === undefined;
    const send = (shared?: SharedEvents): Promise<unknown> =>
      connection.request(
        'errand',
        [
          operation,
          type,
          key,
          payload,
          follows,
          ancestryOf(parent),
          undecided,
          provider,
          shared,
        ] satisfies ErrandRequest,
        signal,
      );
    const reply = events === undefined ? send() : eventSenderOf(connection).send(events, outside, send);
    route.lastId = connection.lastId;
    return reply as Promise<ErrandReply>;
  }

  #bounce(route: Route, parcel: Parcel, to: string | undefined): void {
    const position = route.waiting.findLastIndex((other) => other.number < parcel.number);
    route.waiting.splice(position + 1, 0, parcel);
    route.underWay--;
    route.bounced = true;
    if (to === undefined) this.#cluster.suspectTable();
    else this.#cluster.directory.remember(route.grain, to);
    route.decided ||= to !== undefined;
    // The first redirection is followed at once. Anything else waits a little, since the tables have yet to agree.
    if (to !== undefined && route.underWay === 0 && parcel.waitingSince === 0) route.bounced = false;
    parcel.waitingSince ||= performance.now();
    this.#advance(route);
  }

  #expire(route: Route): void {
    const now = performance.now();
    const { catalog, settings } = this.#cluster.services;
    const { type, key } = route.grain;
    const timeoutMs = catalog.typeNamed(type)?.callTimeoutMs ?? settings.callTimeoutMs;
    route.waiting = route.waiting.filter((parcel) => {
      const { signal } = parcel.errand;
      if (signal?.aborted) this.#end(parcel, parcel.reject, aborted(signal));
      if (signal?.aborted) return false;
      parcel.waitingSince ||= now;
      if (now - parcel.waitingSince < timeoutMs) return true;
      const message = `No silo took ${type} ${quote(key)} within ${timeoutMs} ms, so nothing was run.`;
      this.#end(parcel, parcel.reject, new MillraceError('SILO_UNAVAILABLE', message));
      return false;
    });
  }

  #end(parcel: Parcel, settler: (outcome: unknown) => void, outcome: unknown): void {
    if (parcel.errand.operation !== 'deliver') this.#requests--;
    settler(outcome);
  }
}
