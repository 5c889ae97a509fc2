import { MillraceError, wrapError } from '../errors.ts';
import type { NewEntry } from '../ports/log.ts';
import type { DurableProvider } from '../ports/provider.ts';
import { pack, unpack, unpackPlain } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { describeError, reviveError } from '../values/error-details.ts';
import { lower, MAX_DEPTH } from '../values/lower.ts';
import { quickPack } from '../values/quick-pack.ts';
import { raise } from '../values/raise.ts';

/** The part of an entry that holds its item. */
export type Body = Pick<NewEntry, 'payload' | 'types'>;

const EMPTY: Body = { payload: new Uint8Array(0), types: undefined };
const utf8 = new TextDecoder('utf-8', { fatal: true });

export const asciiJson = (data: unknown): string =>
  JSON.stringify(data).replace(/[\u007f-\uffff]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Turns a provider's items and marks into payloads, and back. */
export class EntryCodec {
  readonly #encoding: DurableProvider['encoding'];
  readonly #context: ValueContext;

  constructor(encoding: DurableProvider['encoding'], context: ValueContext) {
    this.#encoding = encoding;
    this.#context = context;
  }

  /** `value` is the item, or for an `error` mark the error. */
  encode(value: unknown, kind: NewEntry['kind'] = 'item'): Body {
    if (kind === 'complete') return EMPTY;
    if (kind === 'error') return { payload: Buffer.from(JSON.stringify(describeError(value))), types: undefined };
    const encoding = this.#encoding;
    if (typeof encoding === 'object') {
      try {
        return { payload: Buffer.from(encoding.encode(value)), types: undefined };
      } catch (error) {
        throw wrapError('NOT_STORABLE', "The provider's codec cannot encode the event", error);
      }
    }
    const plain = encoding === undefined ? quickPack(value, false, false) : undefined;
    if (plain !== undefined) return { payload: plain, types: undefined };
    const { data, shape } = lower(value, this.#context.classes, encoding ?? 'binary', 'event');
    return {
      payload: encoding === 'json' ? Buffer.from(JSON.stringify(data) ?? 'null') : pack(data),
      types: shape === undefined ? undefined : asciiJson(shape),
    };
  }

  /** Whether the entry decodes to plain data, a copy of which is as good as decoding it again. */
  isPlain(entry: NewEntry): boolean {
    return entry.kind === 'item' && entry.types === undefined && typeof this.#encoding !== 'object';
  }

  /** A fresh value each time. Throws `INVALID_EVENT` for a payload that cannot be read. */
  decode(entry: NewEntry, context: ValueContext = this.#context): unknown {
    try {
      if (entry.kind === 'complete') return undefined;
      if (entry.kind === 'error') return reviveError(JSON.parse(utf8.decode(entry.payload)));
      const encoding = this.#encoding;
      // A codec may return views of its input, which other subscribers must not share.
      if (typeof encoding === 'object') return encoding.decode(Buffer.from(entry.payload));
      const data =
        encoding === 'json'
          ? JSON.parse(utf8.decode(entry.payload))
          : (entry.types === undefined ? unpackPlain : unpack)(entry.payload);
      if (entry.foreign && entry.payload.length > 2 * MAX_DEPTH) checkDepth(data, 0);
      return entry.types === undefined ? data : raise(data, JSON.parse(entry.types), context);
    } catch (error) {
      throw wrapError('INVALID_EVENT', 'The payload cannot be decoded', error);
    }
  }
}

function checkDepth(data: unknown, depth: number): void {
  if (typeof data !== 'object' || data === null) return;
  if (depth >= MAX_DEPTH) throw new MillraceError('INVALID_EVENT', `The payload nests more than ${MAX_DEPTH} deep.`);
  for (const member of Object.values(data)) checkDepth(member, depth + 1);
}

/** An upper bound on an entry's weight that is cheap enough to take for every event. */
export function roughWeight(entry: NewEntry): number {
  const text = entry.namespace.length + entry.key.length + (entry.id?.length ?? 0);
  return entry.payload.length + (entry.types?.length ?? 0) + (entry.context?.length ?? 0) + 3 * text;
}

/** The weight that `LogInfo.maxEntryBytes` limits. */
export function exactWeight(entry: NewEntry): number {
  return (
    entry.payload.length +
    Buffer.byteLength(entry.namespace + entry.key + (entry.id ?? '') + (entry.types ?? '') + (entry.context ?? ''))
  );
}
