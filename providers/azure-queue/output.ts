import { setTimeout as delay } from 'node:timers/promises';
import { MillraceError } from '../../core/errors.ts';
import type { Log, LogBounds, LogInfo, LogPage, NewEntry, ReadRequest } from '../../core/ports/log.ts';
import type { DurableProvider, ProviderContext } from '../../core/ports/provider.ts';
import { decodeRecord, encodeRecord } from '../../core/storage/layout.ts';
import { checkOffset, Waiters } from '../memory/local-log.ts';
import { maxJsonBytes } from './encoding.ts';
import { type AzureQueueOutputOptions, checkOutputOptions } from './options.ts';
import { OutputWriter } from './output-writer.ts';
import { Queue } from './queue.ts';

const MAX_WAIT_MS = 5000;
const MAX_RESERVATIONS = 100;

/**
 * Write-only streams: each item becomes one plain JSON message, at least once, on a queue that other programs read.
 * Nothing is kept, so a subscriber to these streams gets nothing.
 */
export function azureQueueOutput(options: AzureQueueOutputOptions): DurableProvider {
  checkOutputOptions(options, 'azureQueueOutput options');
  const settings = { ...options };
  return {
    kind: 'durable',
    writeOnly: true,
    encoding: 'json',
    createLog: (context) => new OutputLog(settings, context),
  };
}

/** One partition with no entries. Its end is a counter in the store, so that no restart finds a checkpoint past it. */
class OutputLog implements Log {
  readonly #options: AzureQueueOutputOptions;
  readonly #context: ProviderContext;
  readonly #key: string;
  readonly #waiters = new Waiters();
  #writer: OutputWriter | undefined;
  #end = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(options: AzureQueueOutputOptions, context: ProviderContext) {
    this.#options = options;
    this.#context = context;
    this.#key = `azure-queue-output/${context.name}`;
  }

  async open(): Promise<LogInfo> {
    const queue = await Queue.open(this.#options, this.#options.queue);
    this.#writer = new OutputWriter(queue, this.#options, this.#context.logger);
    await this.#counter();
    this.#timer = setInterval(() => this.#waiters.wakeAll(), MAX_WAIT_MS).unref();
    return { incarnation: 'azure-queue-output', partitions: 1, maxEntryBytes: maxJsonBytes('base64') };
  }

  async append(_partition: number, entries: readonly NewEntry[]): Promise<number[]> {
    const writer = this.#writer;
    if (writer === undefined) throw new MillraceError('LOG_UNAVAILABLE', 'This Azure queue output is not open.');
    // Offsets come first: were the store to fail after the sends, they would all be made again.
    const first = await this.#reserve(entries.length);
    const offsets = entries.map((_, index) => first + index);
    const refusal = await writer.send(entries);
    if (refusal !== undefined) throw Object.assign(refusal.error, { appended: offsets.slice(0, refusal.index) });
    return offsets;
  }

  async read(partition: number, { from, wait, signal }: ReadRequest): Promise<LogPage> {
    if (wait && from === this.#end) await this.#waiters.wait(partition, signal);
    if (from >= this.#end && !signal?.aborted) checkOffset(partition, from, await this.bounds());
    return { entries: [], next: Math.max(from, this.#end) };
  }

  async bounds(): Promise<LogBounds> {
    return { start: 0, end: (await this.#counter()).end };
  }

  async offsetAt(): Promise<number> {
    return (await this.#counter()).end;
  }

  async close(): Promise<void> {
    this.#writer?.close();
    this.#writer = undefined;
    clearInterval(this.#timer);
    this.#waiters.wakeAll();
  }

  async #counter(): Promise<{ end: number; version: number }> {
    const [record] = await this.#context.store.read([this.#key]);
    const end = record === undefined ? 0 : decodeRecord<number>(record);
    this.#advance(end);
    return { end, version: record?.version ?? 0 };
  }

  async #reserve(count: number): Promise<number> {
    for (let tries = 0; tries < MAX_RESERVATIONS; tries++) {
      const { end, version } = await this.#counter();
      const value = encodeRecord(end + count);
      const [applied] = await this.#context.store.write([{ key: this.#key, version, fence: 0, value }]);
      if (applied) {
        this.#advance(end + count);
        return end;
      }
      await delay(Math.random() * tries);
    }
    throw new MillraceError('LOG_UNAVAILABLE', `Other silos kept the output ${this.#context.name} busy for too long.`);
  }

  #advance(end: number): void {
    if (end <= this.#end) return;
    this.#end = end;
    this.#waiters.wakeAll();
  }
}
