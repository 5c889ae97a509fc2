import { MillraceError } from '../errors.ts';
import { uniqueId } from '../hashing.ts';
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
}

export type Parent = Work | RemoteParent;

export function ancestryOf(parent: Parent | undefined): Ancestry | undefined {
  if (parent === undefined) return undefined;
  const ancestry: Ancestry[number][] = [];
  let turn: Parent | undefined = parent;
  for (; turn !== undefined && !(turn instanceof RemoteParent) && turn.host !== undefined; turn = turn.parent) {
    turn.id ??= uniqueId();
    ancestry.push([turn.host.label, turn.id]);
  }
  return turn instanceof RemoteParent ? [...ancestry, ...turn.ancestry] : ancestry;
}

/** The error for queued work that the grain's own running turn sent, directly or through others, and so blocks. */
export function cycleError(host: GrainHost, work: Work): MillraceError | undefined {
  const ancestry = ancestryOf(work.parent) ?? [];
  const length = ancestry.findIndex(([, turn]) => turn === host.running?.id) + 1;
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
