// Checks of what a silo keeps after a request is over. Anything else that is malformed fails within its own request.
import type { Entry } from '../subscriptions/explicit.ts';
import type { Starts } from '../subscriptions/subscription.ts';
import type { GrainAddress } from '../values/context.ts';
import { protocolError } from './frames.ts';

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
const isListOf = (value: unknown, test: (item: unknown) => boolean): value is unknown[] =>
  Array.isArray(value) && value.every(test);

export function checkedStarts(sent: Starts): Starts {
  if (isListOf(sent, (start) => isListOf(start, isCount) && start.length === 2)) return sent;
  throw protocolError('A position is not a partition and an offset.');
}

export function checkedGrain(sent: GrainAddress): GrainAddress {
  if (isText(sent.type) && isText(sent.key)) return sent;
  throw protocolError("A grain's address is not a type and a key.");
}

export function checkedEntry(sent: Entry): Entry {
  const { id, name, namespace, key, starts } = sent.subscription;
  checkedGrain(sent.grain);
  checkedStarts(starts);
  if ([id, name, namespace, key].every(isText) && isListOf(sent.unloaded, isCount)) return sent;
  throw protocolError('A subscription is malformed.');
}
