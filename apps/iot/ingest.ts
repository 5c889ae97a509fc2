import { MillraceError, type Silo } from 'millrace';
import { counted, quoted, whole } from '../shared/terminal.ts';
import { ChunkSender } from './chunk-sender.ts';
import { ChunkWriter } from './chunk-writer.ts';
import { Source } from './grains/source.ts';
import { LIMITS } from './limits.ts';
import type { Input } from './read/input.ts';
import { readRows } from './read/read-rows.ts';
import type { ReadOptions, Row } from './read/row.ts';
import { type Known, recognise } from './recognise.ts';
import { readFleet } from './report.ts';
import { isFragment, RowChain } from './row-chain.ts';

const NOTES_SHOWN = 100;

export interface IngestOptions {
  readonly read: Omit<ReadOptions, 'note'>;
  /** The name of the one device of a file with no key, unless its source has one already. */
  readonly device: string;
  /** Keeps this input apart from others with the same content. */
  readonly label: string;
  readonly maxDevices?: number;
  readonly signal?: AbortSignal;
  say(message: string): void;
  onProgress?(stage: string, fraction: number | undefined): void;
}

/** What a run has done so far. The caller owns it, to have it when the run fails too. */
export class Totals {
  /** Rows that an earlier run counted or rejected. */
  skipped = 0;
  counted = 0;
  rejected = 0;
  /** Among all of those. */
  hasGoodRow = false;
}

/** Publishes the rows of an input that no earlier run has. They are durable when it resolves, but not yet handled. */
export async function ingest(silo: Silo, input: Input, options: IngestOptions, totals = new Totals()): Promise<Totals> {
  // A killed run may have left digests and devices on their way to the grains that are asked below.
  await silo.drain({ signal: options.signal });
  const rows = await readRows(watched(input, 'first', options), { ...options.read, note: () => {} });
  const found = await recognise(silo, rows, options.label);
  if (found.kind === 'counted') return Object.assign(totals, { skipped: found.rows, hasGoodRow: found.hasGoodRow });
  if (found.isLookalike) options.say('This input starts like an earlier one but then differs, so all of it is new.');
  await publishNew(silo, input, found.source, options, totals);
  return totals;
}

async function* watched(input: Input, pass: 'first' | 'last', options: IngestOptions): AsyncGenerator<Buffer> {
  let bytes = 0;
  for await (const chunk of input.bytes(pass)) {
    options.signal?.throwIfAborted();
    bytes += chunk.length;
    options.onProgress?.(pass === 'first' ? 'Checking' : 'Reading', input.size && bytes / input.size);
    yield chunk;
  }
}

/** Throws at the row that would bring one device too many, or more fields than the heap has room for. */
async function fleetLimit(silo: Silo, limit: number): Promise<(device: string, row: Row) => void> {
  const devices = new Map((await readFleet(silo)).devices.map((device) => [device, { width: 0 }]));
  let allFields = 0;
  return (device, { line, fields }) => {
    let known = devices.get(device);
    if (known === undefined) {
      if (devices.size >= limit) {
        const what = `Line ${line}: ${quoted(device)} is one more than the limit of ${counted(limit, 'device')}`;
        throw new MillraceError('TOO_LARGE', `${what}. Does --key name the right column?`);
      }
      known = { width: 0 };
      // A slice of a string keeps all of that string alive, and a copy does not.
      devices.set(Buffer.from(device).toString(), known);
    }
    if (fields.length <= known.width) return;
    allFields += fields.length - known.width;
    known.width = fields.length;
    if (allFields > LIMITS.fields) {
      const what = `Line ${line}: the devices have more than ${whole(LIMITS.fields)} fields in all, which is this heap's limit`;
      throw new MillraceError('TOO_LARGE', `${what}. Check --key, or raise --max-old-space-size in NODE_OPTIONS.`);
    }
  };
}

async function publishNew(silo: Silo, input: Input, { key, state }: Known, options: IngestOptions, totals: Totals) {
  const { say } = options;
  const start = state.position;
  const admit = await fleetLimit(silo, options.maxDevices ?? LIMITS.devices);
  let notes = 0;
  const note = (message: string): void => {
    if (++notes <= NOTES_SHOWN) say(message);
  };
  const rows = await readRows(watched(input, 'last', options), { ...options.read, note });
  const chain = new RowChain(rows, options.label);
  const sender = new ChunkSender(silo.grain(Source, key));
  const writer = new ChunkWriter((chunk) => sender.send(chunk), chain, start, options.device);
  const changed = () => new MillraceError('INVALID_ARGUMENT', 'The file changed while it was being read. Run again.');

  function take(row: Row): void {
    totals.hasGoodRow ||= row.problem === undefined;
    if (isFragment(row)) {
      if (chain.rows < start.rows) throw changed();
      writer.addFragment();
    } else {
      chain.add(row);
      if (chain.rows <= start.rows) {
        totals.skipped++;
        if (chain.rows < start.rows || chain.digest === start.digest) return;
        if (!chain.isAt(start)) throw changed();
        say(`Line ${row.line} was counted before it was fully written, and is not counted again.`);
        writer.pass();
        return;
      }
      if (row.problem === undefined) admit(row.device ?? state.device ?? options.device, row);
      writer.add(row);
    }
    if (row.problem === undefined) totals.counted++;
    else {
      totals.rejected++;
      say(`Line ${row.line} is rejected: ${row.problem}.`);
    }
  }

  try {
    for await (const batch of rows.batches) {
      for (const row of batch) {
        take(row);
        if (writer.isFull) await writer.send();
      }
      // Sending after each batch keeps a slow pipe's rows from waiting for a full chunk.
      await writer.send();
    }
    if (chain.rows < start.rows) throw changed();
  } finally {
    await sender.settle();
    if (notes > NOTES_SHOWN) say(`${whole(notes - NOTES_SHOWN)} more notes like those are not shown.`);
  }
}
