import type { Starts } from '../log/positions.ts';
import type { GrainAddress } from '../values/context.ts';
import { protocolError } from './frames.ts';

export const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
export const isCount = (value: unknown): boolean => Number.isSafeInteger(value) && (value as number) >= 0;
export const isListOf = (value: unknown, test: (item: unknown) => boolean): value is unknown[] =>
  Array.isArray(value) && value.every(test);

export function checkedStarts(sent: Starts): Starts {
  if (isListOf(sent, (start) => isListOf(start, isCount) && start.length === 2)) return sent;
  throw protocolError('A position is not a partition and an offset.');
}

export function checkedGrain(sent: GrainAddress): GrainAddress {
  if (isText(sent.type) && isText(sent.key)) return sent;
  throw protocolError("A grain's address is not a type and a key.");
}
