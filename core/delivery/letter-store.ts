import { MillraceError, quote } from '../errors.ts';
import type { EffectHandler, Sent } from '../grains/record-format.ts';
import { EFFECT_OVERHEAD } from '../grains/record-format.ts';
import type { Loss } from '../history/loss.ts';
import type { Logger } from '../ports/logger.ts';
import type { Monitors } from '../ports/monitor.ts';
import type { StoredRecord } from '../ports/store.ts';
import { recordKeys } from '../storage/record-keys.ts';
import type { Records } from '../storage/records.ts';
import { UNCHANGED } from '../storage/records.ts';
import type { GrainAddress } from '../values/context.ts';
import type { ErrorDetails } from '../values/error-details.ts';
import { allFinished, ignore } from '../waiting.ts';
import type { Letter } from './letter.ts';
import { LETTER_ID, lossLetter, weightInRecord } from './letter.ts';

/** A grain's change to the dead letters, which commits with its cursor or with what a replay did. */
export type LetterEffect =
  { readonly kind: 'file-letter'; readonly letter: Letter } | { readonly kind: 'remove-letter'; readonly id: string };

/** The note that a letter has been replayed or discarded. */
type Settled = readonly [id: string, at: number];

const NOTE_LIFE_MS = 24 * 3_600_000;

export const noSuchLetter = (id: unknown): MillraceError =>
  new MillraceError(
    'NOT_FOUND',
    `There is no dead letter ${quote(String(id))}. It may have been replayed or discarded already.`,
  );

/** Keeps the dead letters in the store. */
export class LetterStore implements EffectHandler<LetterEffect> {
  readonly kinds = ['file-letter', 'remove-letter'] as const;
  readonly #records: Records;
  readonly #monitors: Monitors;
  readonly #logger: Logger;
  #notesSweptAt = 0;

  constructor(records: Records, monitors: Monitors, logger: Logger) {
    this.#records = records;
    this.#monitors = monitors;
    this.#logger = logger;
  }

  weight(effect: LetterEffect): number {
    return effect.kind === 'file-letter'
      ? weightInRecord(effect.letter.entry) + 3 * effect.letter.error.length
      : EFFECT_OVERHEAD;
  }

  destinationOf(): string {
    return 'dead letters';
  }

  async send(_grain: GrainAddress, effects: readonly LetterEffect[]): Promise<Sent> {
    await allFinished(
      effects.map((effect) => (effect.kind === 'file-letter' ? this.file(effect.letter) : this.remove(effect.id))),
    );
    return { done: effects };
  }

  async get(id: string): Promise<Letter> {
    const letter = LETTER_ID.test(id) ? await this.#records.get<Letter>(recordKeys.letter(id)) : undefined;
    if (letter === undefined) throw noSuchLetter(id);
    if ((await this.#records.read(recordKeys.settled(id))) === undefined) return letter;
    await this.remove(id);
    throw noSuchLetter(id);
  }

  /** The records of some letters, oldest event first. */
  page(after: string | undefined, limit: number): Promise<StoredRecord[]> {
    return this.#records.page(recordKeys.letter(''), after, limit);
  }

  /** Gives a letter that names no grain this one, unless it has been given another meanwhile. Resolves with its key. */
  async assign(id: string, key: string): Promise<string | undefined> {
    const stored = await this.#records.update<Letter>(recordKeys.letter(id), (letter) =>
      letter === undefined || letter.subscriber.key !== undefined
        ? UNCHANGED
        : { ...letter, subscriber: { ...letter.subscriber, key } },
    );
    if (stored === undefined) throw noSuchLetter(id);
    return stored.subscriber.key;
  }

  async file(letter: Letter): Promise<void> {
    await this.#records.create(recordKeys.letter(letter.id), letter);
    this.#monitors.current?.deadLettered(letter.provider);
    const { id, subscriber, entry } = letter;
    const error = (JSON.parse(letter.error) as ErrorDetails).message.slice(0, 1000);
    const { namespace, key } = entry;
    this.#logger.warn({ id, namespace, key, subscriber, error }, 'An event became a dead letter.');
  }

  /** Logs what a store or a log has lost, and keeps it among the letters until an administrator discards it. */
  async recordLoss(loss: Loss): Promise<void> {
    const [records, logger, monitors] = [this.#records, this.#logger, this.#monitors];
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
    const records = this.#records;
    await records.create<Settled>(recordKeys.settled(id), [id, Date.now()]);
    await records.remove(recordKeys.letter(id));
    if (Date.now() - this.#notesSweptAt < NOTE_LIFE_MS) return;
    this.#notesSweptAt = Date.now();
    this.#sweepNotes().catch(ignore);
  }

  async #sweepNotes(): Promise<void> {
    const records = this.#records;
    for await (const [id, at] of records.scan<Settled>(recordKeys.settled(''))) {
      if (Date.now() - at >= NOTE_LIFE_MS) await records.remove(recordKeys.settled(id));
    }
  }
}
