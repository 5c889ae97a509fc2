import { MillraceError } from '../errors.ts';
import { cycleError } from './cycles.ts';
import { holdupOf, inquiry, noteProgress } from './holdups.ts';
import type { GrainHost } from './host.ts';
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

/** Fails what has waited or run too long at a grain, and what can never start because it closes a cycle. */
export function checkDeadlines(host: GrainHost, now: number): void {
  noteProgress(host, now);
  host.ledger?.checkDeadlines(now);
  // Under load, most busy grains only wait for their commit.
  if (host.load > 0) checkTurns(host, now);
  host.resume();
}

function checkTurns(host: GrainHost, now: number): void {
  // All that wait in one mailbox wait for the same thing.
  let ahead: { holdup: MillraceError | undefined } | undefined;
  host.failWaiting((work) => {
    if (!work.isRequest) return undefined;
    if (!isOverdue(host, work, now)) return host.couldStart(work) ? undefined : cycleError(host, work);
    ahead ??= { holdup: holdup(host, work, now) };
    return timeout(host, work, 'start', 'and changed nothing', ahead.holdup);
  });
  // Another silo has to be asked in good time what a call is waiting for there.
  for (const turn of host.turns) {
    if (turn.waits?.size && turn.since > 0 && now - turn.since >= timeoutOf(host, turn) / 4) holdup(host, turn, now);
  }
  const late = host.turns.filter((turn) => isOverdue(host, turn, now))[0];
  if (late !== undefined)
    host.abandonTurns(timeout(host, late, 'finish', 'and its uncommitted changes are undone', holdup(host, late, now)));
}
