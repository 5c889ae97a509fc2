import { setMaxListeners } from 'node:events';
import { MillraceError } from '../../core/errors.ts';
import { Outage } from '../../core/outage.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import type { Logger } from '../../core/ports/logger.ts';
import type { Pump } from '../../core/ports/provider.ts';
import { abortable, Condition, ignore, recoveryDelayMs, sleep } from '../../core/waiting.ts';
import { jittered } from './backoff.ts';
import type { AzureQueueStreamsOptions } from './options.ts';
import { MAX_RECEIVE, type Message, type Patience, type Queue } from './queue.ts';
import type { Redeliveries } from './redeliveries.ts';
import { entriesOf } from './routing.ts';

const MAX_UNDELETED = 100_000;
const MIN_POLL_MS = 25;
const MAX_DRAIN_POLL_MS = 500;

interface Destination {
  append(entries: readonly NewEntry[]): Promise<void>;
  readonly redeliveries: Redeliveries;
}

/** Moves one queue's messages into the log: receive, append, and only then delete. */
export class QueuePump implements Pump {
  readonly #queue: Queue;
  readonly #options: AzureQueueStreamsOptions;
  readonly #visibilityMs: number;
  readonly #log: Destination;
  /** The ids of messages that are in the log and may still be in the queue. They need only be deleted next time. */
  readonly #undeleted = new Set<string>();
  readonly #outage: Outage;
  readonly #stopping = new AbortController();
  /** Each batch from the start of its receive to the end of its deletes. */
  readonly #batches = new Set<Promise<void>>();
  readonly #batchEnded = new Condition();
  /** When the latest receive that found nothing was begun. */
  #emptyAt = Number.NEGATIVE_INFINITY;
  /** How many batches may run at once. It opens while receives come back full, so an idle queue has one poller. */
  #width = 1;
  #pauseMs = 0;
  #pause = new AbortController();
  #failures = 0;
  #running: Promise<void> | undefined;

  constructor(queue: Queue, options: AzureQueueStreamsOptions, log: Destination, logger: Logger) {
    this.#queue = queue;
    this.#options = options;
    this.#visibilityMs = Math.ceil((options.visibilityMs ?? 30_000) / 1000) * 1000;
    this.#log = log;
    this.#outage = new Outage(logger, `The ${queue.title}`);
    setMaxListeners(0, this.#stopping.signal);
  }

  /** The first receive is part of the start, so that a credential which may not receive fails there. */
  async start(): Promise<void> {
    this.#track(this.#store(await this.#receive({})));
    this.#running = this.#run();
  }

  async drain(signal: AbortSignal): Promise<void> {
    const began = performance.now();
    for (let round = 0; ; round++) {
      if (this.#stopping.signal.aborted) throw new MillraceError('SILO_STOPPED', 'The silo stopped during the drain.');
      // An empty receive proves little: a silo that has died may have left messages hidden.
      const count = await abortable(signal, () => this.#queue.count().catch(ignore));
      // Those show again within the visibility. What stays hidden for longer was sent with a delay.
      if (count === 0 || this.#emptyAt > began + this.#visibilityMs) break;
      this.#pause.abort();
      await sleep(Math.min(MAX_DRAIN_POLL_MS, MIN_POLL_MS * (round + 1)), signal);
    }
    await abortable(signal, () => Promise.all(this.#batches));
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    this.#pause.abort();
    await this.#running;
    await Promise.all(this.#batches);
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      if (this.#batches.size >= this.#width) {
        await this.#batchEnded.wait();
        continue;
      }
      if (this.#pauseMs > 0) {
        this.#pause = new AbortController();
        await sleep(this.#pauseMs, this.#pause.signal);
      }
      if (!signal.aborted) this.#track(this.#batch());
    }
  }

  #track(work: Promise<void>): void {
    const batch = work.finally(() => {
      this.#batches.delete(batch);
      this.#batchEnded.notifyAll();
    });
    this.#batches.add(batch);
  }

  async #batch(): Promise<void> {
    // The whole pump backs off, and not this request alone.
    const messages = await this.#receive({ withinMs: 0 }).catch((error) => {
      this.#outage.failed('receive', error);
      this.#width = 1;
      this.#pauseMs = jittered(recoveryDelayMs(++this.#failures));
      return [];
    });
    await this.#store(messages);
  }

  async #receive(patience: Patience): Promise<Message[]> {
    const { concurrency = 4, maxPollMs = 2000 } = this.#options;
    const began = performance.now();
    const messages = await this.#queue.receive(this.#visibilityMs, patience);
    this.#outage.succeeded('receive');
    this.#failures = 0;
    if (messages.length === 0) this.#emptyAt = Math.max(this.#emptyAt, began);
    this.#pauseMs = messages.length > 0 ? 0 : Math.min(maxPollMs, Math.max(MIN_POLL_MS, this.#pauseMs * 2));
    this.#width = messages.length === MAX_RECEIVE ? concurrency : 1;
    this.#batchEnded.notifyAll();
    return messages;
  }

  async #store(messages: readonly Message[]): Promise<void> {
    if (messages.length === 0) return;
    const unstored = messages.filter((message) => !this.#undeleted.has(message.messageId));
    // Holding on to the batch keeps the pump from hiding the whole queue, 32 at a time, while the log is down.
    for (let failures = 1; unstored.length > 0; failures++) {
      try {
        await this.#append(unstored);
        this.#outage.succeeded('append');
        break;
      } catch (error) {
        if (this.#stopping.signal.aborted) return;
        this.#outage.failed('append', error);
        await sleep(recoveryDelayMs(failures), this.#stopping.signal);
      }
    }
    const deletes = await Promise.allSettled(messages.map((message) => this.#delete(message)));
    const failed = deletes.find((result) => result.status === 'rejected');
    if (failed === undefined) this.#outage.succeeded('delete');
    else this.#outage.failed('delete', failed.reason);
  }

  async #append(messages: readonly Message[]): Promise<void> {
    const entries: NewEntry[] = [];
    const repeated: NewEntry[] = [];
    let queuedAt = Number.POSITIVE_INFINITY;
    for (const message of messages) {
      const own = entriesOf(message, this.#queue.name, this.#options);
      entries.push(...own);
      if (message.dequeueCount === 1) continue;
      repeated.push(...own);
      queuedAt = Math.min(queuedAt, message.insertedOn.getTime());
    }
    const held = await this.#log.redeliveries.find(repeated, queuedAt, this.#stopping.signal);
    await this.#log.append(entries.filter((entry) => !held.has(entry)));
  }

  async #delete(message: Message): Promise<void> {
    if (this.#undeleted.size >= MAX_UNDELETED) this.#undeleted.clear();
    this.#undeleted.add(message.messageId);
    // Once the message shows again it will be received again, and deleted then.
    const patience = { withinMs: this.#visibilityMs, signal: this.#stopping.signal };
    if (await this.#queue.delete(message, patience)) this.#undeleted.delete(message.messageId);
  }
}
