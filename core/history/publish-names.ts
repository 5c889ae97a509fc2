// What a handler does is named after its event, so that it can be recognised when a restored store has it done again.
import { hash } from 'node:crypto';
import { uniqueId } from '../hashing.ts';
import type { LogEntry, NewEntry } from '../ports/log.ts';

const OUTBOX = '~~';
const DERIVED = `${OUTBOX}=`;
const NAME_LENGTH = 22;
const MAX_CARRIED_LENGTH = 96;

/**
 * Two deeds with the same `name` and `variant` are one. With the same name alone they may be, but nothing can tell: a
 * batch may have held other events, or a subscription may have been made anew. Most have an empty variant.
 */
export interface Cause {
  readonly name: string;
  readonly variant: string;
}

/** A cause, with the time of the event that it goes back to through any streams in the store. */
export interface TimedCause extends Cause {
  readonly time: number;
}

const shorten = (text: string, length = NAME_LENGTH): string => hash('sha256', text, 'base64url').slice(0, length);
const bounded = (text: string): string => (text.length <= MAX_CARRIED_LENGTH ? text : shorten(text));
const numberOf = (digest: string): bigint => Buffer.from(digest.slice(0, 12), 'base64url').readBigUInt64LE();

/** The id of a publish to a log that outlives the store. */
export function derivedId({ name, variant }: Cause, namespace: string, key: string): string {
  return DERIVED + shorten(`${name} ${namespace} ${key}`) + bounded(variant);
}

/** The id of a publish to a log in the store. It is as unique as any, and carries its cause to the next handler. */
export function carryingId({ name, variant, time }: TimedCause): string {
  return `${OUTBOX}${uniqueId()}=${bounded(name)}|${bounded(variant)}|${time}`;
}

/** What names an entry of a log in the store, if a restore can have it published again at another offset and time. */
export function carriedBy({ namespace, key, id, timestamp }: LogEntry): TimedCause | undefined {
  if (id === undefined) return undefined;
  if (!id.startsWith(OUTBOX))
    return { name: shorten(JSON.stringify([namespace, key, id])), variant: '', time: timestamp };
  const [name, variant, time] = id.slice(id.indexOf('=') + 1).split('|');
  return name === undefined || variant === undefined ? undefined : { name, variant, time: Number(time) };
}

/** The numbers by which a grain's publish is looked for: as itself, and as any variant. Other entries have none. */
export function fingerprintsOf({ namespace, key, id, floor }: NewEntry): [exact: bigint, any: bigint] | undefined {
  if (id === undefined) return undefined;
  if (id.startsWith(DERIVED) && id.length >= DERIVED.length + NAME_LENGTH) {
    const any = numberOf(id.slice(DERIVED.length));
    return [id.length === DERIVED.length + NAME_LENGTH ? any : numberOf(shorten(id)), any];
  }
  if (id.startsWith(OUTBOX) || floor === undefined) return undefined;
  const own = numberOf(shorten(JSON.stringify([namespace, key, id])));
  return [own, own];
}

/** An explicit subscription's id, which holds its cause. */
export function subscriptionId({ name, variant }: Cause): string {
  return variant === '' ? shorten(name, 16) : `${shorten(name, 8)}.${shorten(variant, 12)}`;
}

/** The cause that any subscription's id holds. */
export function causeInId(id: string): Cause {
  const dot = id.indexOf('.');
  return dot < 0 ? { name: id, variant: '' } : { name: id.slice(0, dot), variant: id.slice(dot) };
}
