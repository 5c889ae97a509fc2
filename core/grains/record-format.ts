import { MillraceError, quote } from '../errors.ts';
import type { StoredRecord } from '../ports/store.ts';
import { decodeRecord, encodeRecord } from '../storage/layout.ts';
import type { GrainAddress } from '../values/context.ts';
import type { Effect, Fields, Section } from './grain-record.ts';
import { GrainRecord } from './grain-record.ts';

/** What came of an attempt: the effects that are finished with, and why the others are not. */
export interface Sent {
  readonly done: readonly Effect[];
  readonly error?: unknown;
}

/** About what a record spends on any effect, beside its contents. */
export const EFFECT_OVERHEAD = 160;

/** Carries out a capability's effects. A crash repeats them, so each has to be safe to repeat. */
export interface EffectHandler<E extends Effect = Effect> {
  readonly kinds: readonly E['kind'][];
  /** About how many bytes it adds to the record. */
  weight(effect: E): number;
  /** Effects with the same destination keep their order, and have the same handler. No destination waits for another. */
  destinationOf(effect: E): string;
  /**
   * Makes one attempt at effects that have the same destination. A rejection means that none is done. With `again`,
   * some may have been attempted before, by this silo or another.
   */
  send(grain: GrainAddress, effects: readonly E[], again: boolean): Promise<Sent>;
  /** Release 0.1.0 would drop a part of it, and has to refuse the record. */
  needsFormat2?(effect: E): boolean;
  /** Its turn's changes have just gone into the record. */
  applied?(effect: E, record: GrainRecord): void;
}

/** The sections and the kinds of effect that a silo's capabilities have brought. */
export class RecordFormat {
  readonly #sections: readonly Section<unknown>[];
  readonly #handlers = new Map<string, EffectHandler>();
  readonly weighed: readonly Section<unknown>[];
  readonly #timed: readonly Section<unknown>[];

  constructor(sections: readonly Section<unknown>[]) {
    this.#sections = sections;
    this.weighed = sections.filter((section) => section.weight !== undefined);
    this.#timed = sections.filter((section) => section.dueAt !== undefined);
  }

  handle<E extends Effect>(handler: EffectHandler<E>): void {
    for (const kind of handler.kinds) this.#handlers.set(kind, handler as EffectHandler);
  }

  handlerOf({ kind }: Effect): EffectHandler {
    return this.#handlers.get(kind) as EffectHandler;
  }

  weightOf(effects: readonly Effect[]): number {
    let bytes = 0;
    for (const effect of effects) bytes += this.handlerOf(effect).weight(effect);
    return bytes;
  }

  /** When a section next needs the grain woken, or `Infinity`. */
  dueAt(record: GrainRecord): number {
    let at = Number.POSITIVE_INFINITY;
    for (const section of this.#timed) at = Math.min(at, section.dueAt?.(record.get(section)) ?? at);
    return at;
  }

  /** Refuses a record with a section or an effect that it does not know, which its next write would harm. */
  decode(stored: StoredRecord): GrainRecord {
    const fields = decodeRecord<Fields>(stored);
    const unknown =
      Object.keys(fields[7] ?? {}).find((name) => !this.#sections.some((section) => section.name === name)) ??
      fields[5].find(({ kind }) => !this.#handlers.has(kind))?.kind;
    if (unknown === undefined) return GrainRecord.fromFields(fields);
    const message = `The record ${quote(stored.key)} holds ${quote(unknown)}, which this release does not know. Upgrade Millrace.`;
    throw new MillraceError('FORMAT_TOO_NEW', message);
  }

  encode(record: GrainRecord, type: string, key: string): Uint8Array {
    const fields = record.toFields(type, key);
    const isNew =
      fields[7] !== undefined || record.outbox?.some((effect) => this.handlerOf(effect).needsFormat2?.(effect));
    return encodeRecord(fields, isNew ? 2 : 1);
  }
}

/** A long key is shortened in the store's key, so the record names its grain in full. */
export function addressIn(stored: StoredRecord): GrainAddress {
  const [type, key] = decodeRecord<Fields>(stored);
  return { type, key };
}
