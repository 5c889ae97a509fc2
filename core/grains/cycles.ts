import { MillraceError } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
import { type Awaited, holdupOf, type Inquiry } from './holdups.ts';
import type { GrainHost } from './host.ts';
import type { Work } from './work.ts';

const MAX_ANCESTORS = 32;

/** The running turns that wait for a request, nearest first. */
export type Ancestry = readonly (readonly [label: string, turn: string])[];

/** Stands for the turns on other silos that wait for a request. */
export class RemoteParent {
  readonly ancestry: Ancestry;

  constructor(ancestry: Ancestry) {
    // It is read later, from a timer, where a malformed one could not be refused.
    this.ancestry = ancestry.slice(0, MAX_ANCESTORS).map(([label, turn]) => [String(label), String(turn)]);
  }

  /** The id of the turn that sent the request. */
  get sender(): string | undefined {
    return this.ancestry[0]?.[1];
  }
}

/** Ties a request to the turn that sent it. One that is sent and not awaited closes no cycle. */
export class Wait implements Awaited {
  readonly turn: Work;
  awaited = false;
  /** Set if the request has left for another silo. */
  remote: Awaited | undefined;
  /** Where it has arrived on this one. A simple stream's event may arrive at many grains. */
  readonly #arrivals: [GrainHost, Work][] = [];

  constructor(turn: Work) {
    this.turn = turn;
  }

  get sender(): string | undefined {
    return this.turn.id;
  }

  arrived(host: GrainHost, work: Work): void {
    this.#arrivals.push([host, work]);
  }

  holdup(asked: Inquiry): MillraceError | undefined {
    if (!this.awaited) return undefined;
    for (const [host, work] of this.#arrivals) {
      const holdup = holdupOf(host, work, asked);
      if (holdup !== undefined) return holdup;
    }
    return this.remote?.holdup(asked);
  }
}

export type Parent = Wait | RemoteParent;

/** A promise that notices being awaited. `await` calls `then` on a subclass, and `catch` passes it no first function. */
class Reply<T> extends Promise<T> {
  wait: Wait | undefined;

  // biome-ignore lint/suspicious/noThenProperty: it is a promise
  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    const derived = super.then(onValue, onError) as Reply<A | B>;
    if (typeof onValue !== 'function') derived.wait = this.wait;
    else if (this.wait !== undefined) this.wait.awaited = true;
    return derived;
  }
}

/** Sends a request on behalf of a turn, if one is running. */
export function onBehalfOf<T>(turn: Work | undefined, send: (parent: Parent | undefined) => Promise<T>): Promise<T> {
  if (turn === undefined) return send(undefined);
  const wait = new Wait(turn);
  const sent = send(wait);
  turn.waits ??= new Set();
  const waits = turn.waits.add(wait);
  const reply = new Reply<T>((resolve, reject) =>
    sent.then(
      (value) => {
        waits.delete(wait);
        resolve(value);
      },
      (error: unknown) => {
        waits.delete(wait);
        reject(error);
      },
    ),
  );
  reply.wait = wait;
  return reply;
}

export function ancestryOf(parent: Parent | undefined): Ancestry | undefined {
  if (parent === undefined) return undefined;
  const ancestry: Ancestry[number][] = [];
  let link: Parent | undefined = parent;
  for (; link instanceof Wait && link.awaited && link.turn.host !== undefined; link = link.turn.parent) {
    link.turn.id ??= uniqueId();
    ancestry.push([link.turn.host.label, link.turn.id]);
  }
  return link instanceof RemoteParent ? [...ancestry, ...link.ancestry] : ancestry;
}

/** Whether a running turn of the grain has led to this work, whether or not it has begun to wait for it. */
export function stemsFrom(work: Work, host: GrainHost): boolean {
  let link = work.parent;
  for (; link instanceof Wait; link = link.turn.parent) if (link.turn.host === host) return true;
  return link?.ancestry.some((ancestor) => host.isRunning(ancestor)) === true;
}

/** The error for queued work that one of the grain's running turns waits for, directly or through others, and so blocks. */
export function cycleError(host: GrainHost, work: Work): MillraceError | undefined {
  const ancestry = ancestryOf(work.parent) ?? [];
  const length = ancestry.findIndex((ancestor) => host.isRunning(ancestor)) + 1;
  if (length === 0) return undefined;
  const path = [
    ...ancestry
      .slice(0, length)
      .map(([label]) => label)
      .reverse(),
    host.label,
  ];
  return new MillraceError('CALL_CYCLE', `${work.title} waits for a turn that is waiting for it: ${path.join(' → ')}.`);
}
