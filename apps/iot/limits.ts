import { HEAP_BYTES } from '../shared/memory.ts';

/** Every bound of the app. docs/limits-and-errors.md lists them, with what happens beyond each. */
export const LIMITS = {
  rowCharacters: 1024 * 1024,
  /** A quoted cell that runs on for longer is taken for a quote that was never closed. */
  linesPerRow: 200,
  depth: 32,
  numbersPerRow: 20_000,
  fieldsPerDevice: 2_000,
  /** Of a device's key, and of a field's name. */
  nameBytes: 256,
  /** Their keys are all held in memory, a few times over. */
  devices: Math.min(1_000_000, Math.floor(HEAP_BYTES / 2048)),
  /** The fields of each device's widest row, added up over one run. Their figures are all held in memory. */
  fields: Math.floor(HEAP_BYTES / 1024),
} as const;

export const isShortName = (name: string): boolean =>
  name.length * 3 <= LIMITS.nameBytes ||
  (name.length <= LIMITS.nameBytes && Buffer.byteLength(name) <= LIMITS.nameBytes);
