import { plainNumber } from './read/numbers.ts';

export interface Threshold {
  /** In lower case. */
  readonly field: string;
  readonly side: '>' | '<';
  readonly limit: number;
}

export const DEFAULT_THRESHOLDS = ['temp>90', 'temperature>90'];

/** Reads `temp>90` or `battery<3.1`. */
export function parseThreshold(text: string): Threshold | undefined {
  const [, field = '', side, number = ''] = /^(.*)([<>])([^<>]*)$/s.exec(text) ?? [];
  const limit = plainNumber(number.trim());
  if (field.trim() === '' || limit === undefined || !Number.isFinite(limit)) return undefined;
  return { field: field.trim().normalize('NFC').toLowerCase(), side: side === '>' ? '>' : '<', limit };
}

/** A threshold watches the field of its name, in any case and at any depth. */
export function watches({ field }: Threshold, name: string): boolean {
  const folded = name.toLowerCase();
  return folded === field || folded.endsWith(`.${field}`);
}

export const isBeyond = ({ side, limit }: Threshold, value: number): boolean =>
  side === '>' ? value > limit : value < limit;
