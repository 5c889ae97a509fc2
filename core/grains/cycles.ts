import { MillraceError } from '../errors.ts';
import type { GrainHost } from './host.ts';
import type { Work } from './work.ts';

/** The error for queued work that the grain's own running turn sent, directly or through others, and so blocks. */
export function cycleError(host: GrainHost, work: Work): MillraceError | undefined {
  if (work.parent === undefined) return undefined;
  const path = [host.label];
  for (let turn: Work | undefined = work.parent; turn?.host !== undefined; turn = turn.parent) {
    path.unshift(turn.host.label);
    if (turn.host === host) {
      return new MillraceError(
        'CALL_CYCLE',
        `${work.title} waits for a turn that is waiting for it: ${path.join(' → ')}.`,
      );
    }
  }
  return undefined;
}
