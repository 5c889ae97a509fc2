import { MillraceError } from '../errors.ts';
import { cycleError, Wait } from './cycles.ts';
import { holdupOf, inquiry, noteProgress, noteUnconfirmed, storeHoldup } from './holdups.ts';
import type { GrainHost } from './host.ts';
import { Turn } from './turn.ts';
import type { Work } from './work.ts';

const MAX_PATIENCE_MS = 1000;

export const timeoutOf = (host: GrainHost, work: Work): number => work.timeoutMs ?? host.type.callTimeoutMs;

/** Starts the work's clock if this is the first look at it. */
export function isOverdue(host: GrainHost, work: Work, now: number): boolean {
  work.since ||= now;
  return now - work.since >= timeoutOf(host, work);
}

function holdup(host: GrainHost, work: Work, now: number): MillraceError | undefined {
  return holdupOf(host, work, inquiry(now, Math.min(MAX_PATIENCE_MS, timeoutOf(host, work) / 4)));
}

function timeout(host: GrainHost, work: Work, what: string, outcome: string, cause: Error | undefined): MillraceError {
  return new MillraceError(
    'TIMEOUT',
    `${work.title} on ${host.label} did not ${what} within ${timeoutOf(host, work)} ms, ${outcome}.`,
    cause && { cause },
  );
}

/** Fails the replies that have waited too long for the store. Every grain gets this before any gets `checkDeadlines`. */
export function checkCommits(host: GrainHost, now: number): void {
  noteProgress(host, now);
  for (const turn of host.ledger?.waiters ?? []) {
    if (!(turn instanceof Turn)) continue;
    turn.unconfirmedSince ||= now;
    noteUnconfirmed(host, now - turn.unconfirmedSince);
    if (turn.stage === 'over' || !isOverdue(host, turn, now)) continue;
    const message = `${turn.title} on ${host.label} ran, but the store has not confirmed it within ${timeoutOf(host, turn)} ms. It may still commit.`;
    turn.fail(new MillraceError('TIMEOUT', message, { cause: storeHoldup(host) }));
  }
}

/** Fails what has waited or run too long at a grain, and what can never start because it closes a cycle. */
export function checkDeadlines(host: GrainHost, now: number): void {
  // Under load, most busy grains only wait for their commit.
  if (host.load > 0) {
    checkWaiting(host, now);
    checkRunning(host, now);
  }
  host.resume();
}

function checkWaiting(host: GrainHost, now: number): void {
  // All wait for the same thing, and an error for each of a full mailbox would block the event loop.
  const errors = new Map<string, MillraceError>();
  host.failWaiting((work) => {
    if (!work.isRequest) return undefined;
    if (!isOverdue(host, work, now)) return host.couldStart(work) ? undefined : cycleError(host, work);
    const kind = `${timeoutOf(host, work)} ${work.title}`;
    const error = errors.get(kind) ?? timeout(host, work, 'start', 'and changed nothing', holdup(host, work, now));
    errors.set(kind, error);
    return error;
  });
}

function checkRunning(host: GrainHost, now: number): void {
  const { turns } = host;
  const late = new Map<Work, MillraceError>();
  for (const turn of turns) {
    if (isOverdue(host, turn, now)) {
      late.set(turn, timeout(host, turn, 'finish', 'and its uncommitted changes are undone', holdup(host, turn, now)));
    } else if (turn.waits?.size && now - turn.since >= timeoutOf(host, turn) / 4) {
      // Another silo has to be asked in good time what a call is waiting for there.
      holdup(host, turn, now);
    }
  }
  if (late.size === 0) return;
  const culprit = [...late].find(([turn]) => !turn.readsOnly);
  if (culprit === undefined) {
    host.abandonTurns([...late.keys()], (turn) => late.get(turn) as MillraceError);
    return;
  }
  // The others lose their changes with the writer's. That is no fault of their senders, unless one sent both.
  const [writer, error] = culprit;
  const sender = senderOf(writer);
  const cause = new MillraceError('OVERLOADED', `Another turn of ${host.label} timed out, and took this one with it.`);
  const collateral = new MillraceError('TIMEOUT', error.message.slice('TIMEOUT: '.length), { cause });
  host.abandonTurns(
    turns,
    (turn) => late.get(turn) ?? (sender !== undefined && senderOf(turn) === sender ? error : collateral),
  );
}

const senderOf = ({ parent }: Work): Work | string | undefined =>
  parent instanceof Wait ? parent.turn : parent?.sender;
