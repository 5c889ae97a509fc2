// Finds out whether a turn that is running out of time waits for the platform: a store, a full outbox or a missing silo.
// Only a wait that has lasted counts. A handler that loops over calls is nearly always waiting for some healthy write.
import { hasCode, MillraceError } from '../errors.ts';
import type { GrainHost } from './host.ts';
import type { Work } from './work.ts';

/** One walk along what a turn waits for. */
export interface Inquiry {
  readonly now: number;
  /** How long the platform may keep a turn waiting before it is to blame. */
  readonly patienceMs: number;
  readonly seen: Set<Work>;
}

/** Something that a running turn waits for. */
export interface Awaited {
  holdup(inquiry: Inquiry): MillraceError | undefined;
}

/** As of a grain's last check: how long it had been unable to start a turn, and its oldest reply had waited for the store. */
const blocked = new WeakMap<GrainHost, { readonly since: number; readonly ms: number }>();
const unconfirmedMs = new WeakMap<GrainHost, number>();

/** A request may time out in the same check as the turn that awaits it, which then has not heard why. */
const timedOut = new WeakMap<Work, MillraceError>();

export const inquiry = (now: number, patienceMs: number): Inquiry => ({ now, patienceMs, seen: new Set() });

const isBlocked = (host: GrainHost): boolean => host.loading || host.ledger?.congested === true;

/** Called at each check of a watched grain, before its ledger's. */
export function noteProgress(host: GrainHost, now: number): void {
  unconfirmedMs.delete(host);
  if (isBlocked(host)) {
    const since = blocked.get(host)?.since ?? now;
    blocked.set(host, { since, ms: now - since });
  } else {
    blocked.delete(host);
  }
}

export function noteUnconfirmed(host: GrainHost, ms: number): void {
  if (ms > (unconfirmedMs.get(host) ?? 0)) unconfirmedMs.set(host, ms);
}

export function noteFailure(work: Work, error: unknown): void {
  if (hasCode(error, 'TIMEOUT') && error.cause instanceof MillraceError) timedOut.set(work, error.cause);
}

export const storeHoldup = (host: GrainHost): MillraceError =>
  new MillraceError('STORE_UNAVAILABLE', `${host.label} is waiting for its store.`);

export const outboxHoldup = (host: GrainHost): MillraceError =>
  new MillraceError('LOG_UNAVAILABLE', `${host.label} is waiting for its full outbox to be sent.`);

/** Notes that a turn waits for the platform itself until `promise` settles. */
export function waitingFor<T>(turn: Work, promise: Promise<T>, holdup: () => MillraceError): Promise<T> {
  const since = performance.now();
  const awaited: Awaited = { holdup: (asked) => (hasLasted(since, asked) ? holdup() : undefined) };
  turn.waits ??= new Set();
  turn.waits.add(awaited);
  return promise.finally(() => turn.waits?.delete(awaited));
}

/** What keeps a work that is waiting, running or committing at a grain from its reply. */
export function holdupOf(host: GrainHost, work: Work, asked: Inquiry): MillraceError | undefined {
  if (work.stage === 'waiting') return ofMailbox(host, asked);
  if (work.stage === 'running') return ofTurns([work], asked);
  return work.stage === 'committing' ? ofCommit(host, asked) : timedOut.get(work);
}

/** The same for what a turn on another silo has sent to this grain. */
export function holdupFor(host: GrainHost, sender: string | undefined, asked: Inquiry): MillraceError | undefined {
  const own = host.turns.filter(({ parent }) => sender !== undefined && parent?.sender === sender);
  return own.length > 0 ? ofTurns(own, asked) : (ofCommit(host, asked) ?? ofMailbox(host, asked));
}

export function hasLasted(since: number | undefined, { now, patienceMs }: Inquiry): boolean {
  return since !== undefined && now - since >= patienceMs;
}

function ofCommit(host: GrainHost, asked: Inquiry): MillraceError | undefined {
  return (unconfirmedMs.get(host) ?? -1) >= asked.patienceMs ? storeHoldup(host) : undefined;
}

function ofMailbox(host: GrainHost, asked: Inquiry): MillraceError | undefined {
  if (!isBlocked(host) || (blocked.get(host)?.ms ?? -1) < asked.patienceMs) return ofTurns(host.turns, asked);
  return host.ledger?.outboxFull ? outboxHoldup(host) : storeHoldup(host);
}

function ofTurns(turns: readonly Work[], asked: Inquiry): MillraceError | undefined {
  for (const turn of turns) {
    if (turn.waits === undefined || asked.seen.has(turn)) continue;
    asked.seen.add(turn);
    for (const awaited of turn.waits) {
      const holdup = awaited.holdup(asked);
      if (holdup !== undefined) return holdup;
    }
  }
  return undefined;
}
