import { MillraceError, quote } from '../errors.ts';
import { sendErrand } from '../grains/router.ts';
import { perform } from '../grains/task-turn.ts';
import type { Work } from '../grains/work.ts';
import type { Loss } from '../history/loss.ts';
import { EntryCodec } from '../log/entry-codec.ts';
import { Envelope } from '../log/envelope.ts';
import { type BrokerRecord, describeRecord } from '../log/record.ts';
import type { Activation } from '../model/activation.ts';
import { abortSignal, integer, shape, text } from '../options.ts';
import type { LogEntry } from '../ports/log.ts';
import type { Services } from '../silo/services.ts';
import { decodeRecord, recordKeys } from '../storage/layout.ts';
import { UNCHANGED } from '../storage/records.ts';
import type { StreamAddress } from '../subscriptions/grain-subscriptions.ts';
import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import type { GrainAddress } from '../values/context.ts';
import type { ErrorDetails } from '../values/error-details.ts';
import { abortable, ignore, type WaitOptions, waitOptions } from '../waiting.ts';
import type { DurableChannel } from './durable-channel.ts';
import { LETTER_ID, type Letter, lossLetter, OUTBOX } from './letter.ts';

/** An event that one subscriber could not handle. */
export interface DeadLetter {
  /** Names it to `replay` and `discard`, and to `list` as `after`. */
  readonly id: string;
  /** The item, or its bytes if they cannot be decoded. A letter about lost events has none. */
  readonly item: unknown;
  /** The bytes as they came, for an event that something other than a silo wrote. */
  readonly raw?: Uint8Array;
  /** As a handler sees it in `event.record`. */
  readonly record?: BrokerRecord;
  readonly stream: StreamAddress;
  /** When the event was appended, in milliseconds since the epoch. A letter about lost events has 0. */
  readonly timestamp: number;
  /** Where the event lay in its provider's log: on Kafka, the record's own. Both are -1 for a letter with no such place. */
  readonly position: { readonly partition: number; readonly offset: number };
  /** `type` and `key` name the grain, if there is one. */
  readonly subscriber: {
    readonly type?: string | undefined;
    readonly key?: string | undefined;
    readonly subscription: string;
  };
  /** How often its handler was tried. */
  readonly attempts: number;
  /** What the last attempt threw. */
  readonly error: ErrorDetails;
}

/** The events that could not be handled. They stay until they are replayed or discarded. */
export interface DeadLetters {
  /**
   * A page of letters, oldest event first: 100 by default and 1,000 at most. `after` is the last id of the page before.
   * A page ends early once it weighs 8 MiB, so only an empty one is the last.
   */
  list(
    options?: WaitOptions & { readonly after?: string | undefined; readonly limit?: number | undefined },
  ): Promise<DeadLetter[]>;
  /** Hands the event to its one subscriber again, and removes the letter. If the handler throws, so does this, and the letter stays. */
  replay(id: string, options?: WaitOptions): Promise<void>;
  /** Removes a letter for good, without running its handler. */
  discard(id: string, options?: WaitOptions): Promise<void>;
}

const MAX_PAGE_BYTES = 8 * 2 ** 20;
const LETTERS_A_READ = 10;

const listOptions = shape({ after: text, limit: integer(1, 1000), signal: abortSignal });

/** The note that a letter has been replayed or discarded. */
type Settled = readonly [id: string, at: number];
const NOTE_LIFE_MS = 24 * 3_600_000;

const notFound = (id: unknown): MillraceError =>
  new MillraceError(
    'NOT_FOUND',
    `There is no dead letter ${quote(String(id))}. It may have been replayed or discarded already.`,
  );

const holdsNoEvent = (): MillraceError =>
  new MillraceError(
    'NOT_SUPPORTED',
    'This letter holds no event that a subscriber could take. Publish a corrected one, and discard it.',
  );

export class Letters implements DeadLetters {
  readonly #services: Services;
  /** Replays outside a grain, which have no turn to keep them apart. */
  readonly #replaying = new Set<string>();
  #notesSweptAt = 0;

  constructor(services: Services) {
    this.#services = services;
  }

  async file(letter: Letter): Promise<void> {
    await this.#services.records.create(recordKeys.letter(letter.id), letter);
    this.#services.monitors.current?.deadLettered(letter.provider);
    const { id, subscriber, entry } = letter;
    const error = (JSON.parse(letter.error) as ErrorDetails).message.slice(0, 1000);
    const { namespace, key } = entry;
    this.#services.logger.warn({ id, namespace, key, subscriber, error }, 'An event became a dead letter.');
  }

  /** Logs what a store or a log has lost, and keeps it among the letters until an administrator discards it. */
  async recordLoss(loss: Loss): Promise<void> {
    const { records, logger, monitors } = this.#services;
    const letter = lossLetter(loss);
    const known = await Promise.all(
      [recordKeys.letter(letter.id), recordKeys.settled(letter.id)].map((key) => records.read(key)),
    );
    if (known.some((record) => record !== undefined)) return;
    logger.error({ id: letter.id, provider: loss.provider, partition: loss.partition }, loss.message);
    await records.create(recordKeys.letter(letter.id), letter);
    monitors.current?.deadLettered(letter.provider);
  }

  /** It leaves a note behind, since a write of the letter that was given up for lost could still bring it back. */
  async remove(id: string): Promise<void> {
    const { records } = this.#services;
    await records.create<Settled>(recordKeys.settled(id), [id, Date.now()]);
    await records.remove(recordKeys.letter(id));
    if (Date.now() - this.#notesSweptAt < NOTE_LIFE_MS) return;
    this.#notesSweptAt = Date.now();
    this.#sweepNotes().catch(ignore);
  }

  async #sweepNotes(): Promise<void> {
    const { records } = this.#services;
    for await (const [id, at] of records.scan<Settled>(recordKeys.settled(''))) {
      if (Date.now() - at >= NOTE_LIFE_MS) await records.remove(recordKeys.settled(id));
    }
  }

  async list(options: Parameters<DeadLetters['list']>[0] = {}): Promise<DeadLetter[]> {
    listOptions(options, 'list options');
    this.#services.assertRunning();
    const { after, limit = 100, signal } = options;
    if (after !== undefined && !LETTER_ID.test(after))
      throw new MillraceError('INVALID_ARGUMENT', `${quote(after)} is not a dead letter's id.`);
    return abortable(signal, () => this.#page(after && recordKeys.letter(after), limit));
  }

  /** A letter may weigh megabytes, so they are read a few at a time. */
  async #page(after: string | undefined, limit: number): Promise<DeadLetter[]> {
    const letters: Promise<DeadLetter>[] = [];
    for (let last = after, bytes = 0; letters.length < limit; ) {
      const wanted = Math.min(LETTERS_A_READ, limit - letters.length);
      const records = await this.#services.records.page(recordKeys.letter(''), last, wanted);
      for (const record of records) {
        letters.push(this.#present(decodeRecord<Letter>(record)));
        bytes += record.value.length;
        if (bytes >= MAX_PAGE_BYTES) return Promise.all(letters);
        last = record.key;
      }
      if (records.length < wanted) break;
    }
    return Promise.all(letters);
  }

  replay(id: string, options: WaitOptions = {}): Promise<void> {
    return this.#settle(id, true, options);
  }

  discard(id: string, options: WaitOptions = {}): Promise<void> {
    return this.#settle(id, false, options);
  }

  async #settle(id: string, replay: boolean, options: WaitOptions): Promise<void> {
    waitOptions(options, 'dead letter options');
    this.#services.assertRunning();
    await abortable(options.signal, async () => {
      const letter = await this.#get(id);
      const { type, subscription } = letter.subscriber;
      if (replay && (letter.lostFrom !== undefined || letter.entry.fault !== undefined)) throw holdsNoEvent();
      const key = letter.subscriber.key ?? (replay && type !== undefined ? await this.#reroute(letter) : undefined);
      if (subscription === OUTBOX && letter.partition < 0) {
        if (replay) await this.#send(letter);
      } else if (type !== undefined && key !== undefined) {
        // With no silo to run the grain, nothing can be replaying the letter there.
        if (replay || this.#services.ownership.isHosted(type))
          await sendErrand(this.#services, { type, key }, { operation: 'settle-letter', payload: [id, replay] });
      } else if (replay) {
        await this.#replayOutside(letter);
      }
      // A grain's outbox does this too. Doing it here as well means that a list straight afterwards is right.
      await this.remove(id);
    });
  }

  /** It keeps its id and floor, so however often it is replayed, it counts once. */
  async #send({ provider, entry: { offset: _, timestamp: __, ...entry } }: Letter): Promise<void> {
    const channel = this.#services.channels.durable(provider);
    const floor = Math.min(entry.floor ?? 0, ...channel.partitionsOf(entry).map(({ appender }) => appender.knownEnd));
    await channel.append([{ ...entry, floor: channel.layout.spansPartitions ? entry.floor : floor }]);
  }

  /** The grain of an event whose key function failed. It is stored, so that two replays cannot reach two grains. */
  async #reroute(letter: Letter): Promise<string | undefined> {
    const router = this.#routerOf(letter);
    if (router === undefined || letter.entry.key === '') throw holdsNoEvent();
    const subscriber = { ...letter.subscriber, key: router.keyOf(letter.entry) };
    const stored = await this.#services.records.update<Letter>(recordKeys.letter(letter.id), (current) =>
      current === undefined || current.subscriber.key !== undefined ? UNCHANGED : { ...current, subscriber },
    );
    if (stored === undefined) throw notFound(letter.id);
    return stored.subscriber.key;
  }

  #routerOf({ provider, subscriber, entry }: Letter): ImplicitRouter | undefined {
    return this.#services.channels
      .find(provider)
      ?.implicit.find(
        (each) =>
          each.type === subscriber.type && each.name === subscriber.subscription && each.covers(entry.namespace),
      );
  }

  /** A letter outlives its provider. If that has gone, it goes by the one on which the grain observes its stream now. */
  #channelOf({ provider, entry, subscriber }: Letter, activation: Activation): DurableChannel {
    const { channels } = this.#services;
    const observes = ({ name }: DurableChannel): boolean => {
      try {
        return activation.observationFor(name, entry.namespace, subscriber.subscription) !== undefined;
      } catch {
        return false;
      }
    };
    return (channels.find(provider) === undefined && channels.allDurable.find(observes)) || channels.durable(provider);
  }

  /** Replays or discards a letter of a grain that is on this silo. */
  settleAt(grain: GrainAddress, id: string, replay: boolean): Promise<void> {
    const options = { activate: replay, title: 'The replay' };
    return perform(this.#services.catalog.host(grain), options, (turn) => this.#settleInTurn(turn, id, replay));
  }

  /** The letter's removal commits with what its handler changed, so however often it is replayed, it counts once. */
  async #settleInTurn(turn: Work, id: string, replay: boolean): Promise<void> {
    if (turn.ledger.record.outbox?.some((effect) => effect.kind === 'remove-letter' && effect.id === id))
      throw notFound(id);
    const letter = await this.#get(id);
    turn.draft().stage([{ kind: 'remove-letter', id }]);
    const { host } = turn;
    if (!replay || host === undefined) return;
    const channel = this.#channelOf(letter, host.activation);
    const event = await this.#reopen(letter, channel);
    if (event === undefined || turn.host === undefined) return;
    const { subscription } = letter.subscriber;
    const observation = host.activation.observationFor(channel.name, letter.entry.namespace, subscription);
    turn.timeoutMs = observation.timeoutMs;
    turn.context = event.context;
    await observation.deliver([event], 0, 1, subscription, letter.attempts + 1, host);
  }

  async #replayOutside({ id, subscriber }: Letter): Promise<void> {
    const { cluster } = this.#services;
    if (await this.replayHere(id)) return;
    for (const member of cluster?.others ?? []) if (await cluster?.peers.ask(member, 'replay', id)) return;
    throw new MillraceError(
      'NOT_FOUND',
      `The subscription ${quote(subscriber.subscription)} has no handler to replay to.`,
    );
  }

  /** Gives false if the letter's subscriber, which is outside any grain, does not listen on this silo. */
  async replayHere(id: string): Promise<boolean> {
    const letter = await this.#get(id);
    const { handle, subscription } = letter.subscriber;
    const listening = [...this.#services.channels.get(letter.provider).outside.of(letter.entry)];
    const target = listening.find(
      (each) => (handle ?? each.id) === each.id && each.name === subscription && !each.pulled,
    );
    if (target === undefined) return false;
    if (this.#replaying.has(id)) throw notFound(id);
    this.#replaying.add(id);
    try {
      const event = await this.#reopen(await this.#get(id), this.#services.channels.durable(letter.provider));
      if (event !== undefined)
        await target.observation.deliver([event], 0, 1, target.name, letter.attempts + 1, this.#services.outside);
      await this.remove(id);
      return true;
    } finally {
      this.#replaying.delete(id);
    }
  }

  /** The letter's event, unless the filter that threw on it now turns it down. */
  async #reopen(letter: Letter, channel: DurableChannel): Promise<Envelope | undefined> {
    const event = new Envelope(letter.entry, channel.originOf(letter.partition));
    await event.decode();
    // An implicit subscription's filter is in the code, where the fix may have changed or removed it.
    const router = letter.filter === undefined ? undefined : this.#routerOf(letter);
    const filter = router === undefined ? this.#services.filters.restore(letter.filter) : router.filter;
    const passed = filter === undefined ? event : filter.apply(event);
    if (passed?.fault !== undefined) throw passed.fault.error;
    return passed;
  }

  async #get(id: string): Promise<Letter> {
    const letter = LETTER_ID.test(id) ? await this.#services.records.get<Letter>(recordKeys.letter(id)) : undefined;
    if (letter === undefined) throw notFound(id);
    if ((await this.#services.records.read(recordKeys.settled(id))) === undefined) return letter;
    await this.remove(id);
    throw notFound(id);
  }

  /** For a letter whose provider has gone. No MessagePack of a list or an object begins as JSON does. */
  #guessCodec({ payload, foreign }: LogEntry): EntryCodec {
    return new EntryCodec(
      foreign || payload[0] === 0x7b || payload[0] === 0x5b ? 'json' : undefined,
      this.#services.outside,
    );
  }

  async #present(letter: Letter): Promise<DeadLetter> {
    const { id, provider, partition, entry, attempts, error, lostFrom } = letter;
    const { type, key, subscription } = letter.subscriber;
    const channel = this.#services.channels.allDurable.find(({ name }) => name === provider);
    let item: unknown;
    try {
      item = lostFrom === undefined ? await (channel?.codec ?? this.#guessCodec(entry)).decode(entry) : undefined;
    } catch {
      item = Buffer.from(entry.payload);
    }
    return {
      id,
      item,
      ...(entry.foreign ? { raw: Buffer.from(entry.payload) } : {}),
      ...(entry.record && { record: describeRecord(entry.record, partition) }),
      stream: { provider, namespace: entry.namespace, key: entry.key },
      timestamp: entry.timestamp,
      position: { partition, offset: channel?.identity.ownOffset(partition, entry.offset) ?? entry.offset },
      subscriber: { type, key, subscription },
      attempts,
      error: JSON.parse(error),
    };
  }
}
