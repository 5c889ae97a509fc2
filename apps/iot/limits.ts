/** Every bound of the app. docs/iot.md lists them, with what happens beyond each. */
export const LIMITS = {
  rowCharacters: 1024 * 1024,
  /** A quoted cell that runs on for longer is taken for a quote that was never closed. */
  linesPerRow: 200,
  depth: 32,
  numbersPerRow: 20_000,
  fieldsPerDevice: 2_000,
  /** Of a device's key, and of a field's name. */
  nameBytes: 256,
  devices: 1_000_000,
} as const;

export const isShortName = (name: string): boolean =>
  name.length * 3 <= LIMITS.nameBytes || Buffer.byteLength(name) <= LIMITS.nameBytes;
