import { MillraceError } from '../errors.ts';
import { cycleError } from './cycles.ts';
import type { GrainHost } from './host.ts';
import type { Work } from './work.ts';

export const timeoutOf = (host: GrainHost, work: Work): number => work.timeoutMs ?? host.type.callTimeoutMs;

/** Starts the work's clock if this is the first look at it. */
export function isOverdue(host: GrainHost, work: Work, now: number): boolean {
  work.since ||= now;
  return now - work.since >= timeoutOf(host, work);
}

function timeout(host: GrainHost, work: Work, what: string, outcome: string): MillraceError {
  return new MillraceError(
    'TIMEOUT',
    `${work.title} on ${host.label} did not ${what} within ${timeoutOf(host, work)} ms, ${outcome}.`,
  );
}

/** Fails what has waited or run too long at a grain, and what can never start because it closes a cycle. */
export function checkDeadlines(host: GrainHost, now: number): void {
  // Under load, most busy grains only wait for their commit.
  if (host.load > 0) checkTurns(host, now);
  host.ledger?.checkDeadlines(now);
  host.resume();
}

function checkTurns(host: GrainHost, now: number): void {
  host.failWaiting((work) => {
    if (!work.isRequest) return undefined;
    if (isOverdue(host, work, now)) return timeout(host, work, 'start', 'and changed nothing');
    return host.couldStart(work) ? undefined : cycleError(host, work);
  });
  const late = host.turns.filter((turn) => isOverdue(host, turn, now))[0];
  if (late !== undefined) host.abandonTurns(timeout(host, late, 'finish', 'and its uncommitted changes are undone'));
}
