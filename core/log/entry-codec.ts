import { MillraceError, wrapError } from '../errors.ts';
import type { LogEntry, NewEntry } from '../ports/log.ts';
import type { DurableProvider } from '../ports/provider.ts';
import { pack, unpack, unpackPlain } from '../values/codec.ts';
import type { ValueContext } from '../values/context.ts';
import { describeError, reviveError } from '../values/error-details.ts';
import { lower } from '../values/lower.ts';
import { quickPack } from '../values/quick-pack.ts';
import { raise } from '../values/raise.ts';
import { MAX_DEPTH } from '../values/refusal.ts';
import type { Publication } from './publication.ts';
import { headersWeight } from './record.ts';
import { type CodecWatch, UserCodec } from './user-codec.ts';

/** The part of an entry that holds its item. */
export type Body = Pick<NewEntry, 'payload' | 'types'>;

const EMPTY: Body = { payload: new Uint8Array(0), types: undefined };
const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Begins the `types` of an item that its schema accepted as it is. JSON ignores a space, so every release reads it. */
const VERBATIM = ' ';
const VERBATIM_PLAIN = `${VERBATIM}{}`;

/** Whether the publisher's schema accepted this very item, and changed nothing in it. */
export const isVerbatim = ({ types }: NewEntry): boolean => types?.startsWith(VERBATIM) === true;

const hasShape = (types: string | undefined): types is string => types !== undefined && types !== VERBATIM_PLAIN;

export const asciiJson = (data: unknown): string =>
  JSON.stringify(data).replace(/[\u007f-\uffff]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Turns a provider's items and marks into payloads, and back. */
export class EntryCodec {
  /** The provider's own codec, which takes the place of this one for items. */
  readonly custom: UserCodec | undefined;
  readonly #encoding: 'json' | undefined;
  readonly #context: ValueContext;

  constructor(encoding: DurableProvider['encoding'], context: ValueContext, watch?: CodecWatch) {
    this.custom = typeof encoding === 'object' ? new UserCodec(encoding, context, watch) : undefined;
    this.#encoding = encoding === 'json' ? encoding : undefined;
    this.#context = context;
  }

  /** For one of a publication's items. A `custom` codec has had them already. */
  bodyOf({ kind, items, payloads, verbatim }: Publication, index: number): Body {
    const payload = payloads?.[index];
    // A codec need not give back the very item that it was given, so its payloads are never verbatim.
    if (payload !== undefined) return { payload, types: undefined };
    const body = this.encode(items[index], kind);
    if (!verbatim?.[index]) return body;
    return { payload: body.payload, types: body.types === undefined ? VERBATIM_PLAIN : VERBATIM + body.types };
  }

  /** In a built-in encoding. `value` is the item, or for an `error` mark the error. */
  encode(value: unknown, kind: NewEntry['kind'] = 'item'): Body {
    if (kind === 'complete') return EMPTY;
    if (kind === 'error') return { payload: Buffer.from(JSON.stringify(describeError(value))), types: undefined };
    const encoding = this.#encoding;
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
    return entry.kind === 'item' && !hasShape(entry.types) && this.custom === undefined;
  }

  /** A fresh value each time, or a `custom` codec's promise of one. Fails with `INVALID_EVENT` for a payload that cannot be read. */
  decode(entry: NewEntry, context: ValueContext = this.#context): unknown {
    try {
      if (entry.kind === 'complete') return undefined;
      if (entry.kind === 'error') return reviveError(JSON.parse(utf8.decode(entry.payload)));
      if (this.custom !== undefined) return this.custom.decode(entry.payload);
      const { types } = entry;
      const data =
        this.#encoding === 'json'
          ? JSON.parse(utf8.decode(entry.payload))
          : (hasShape(types) ? unpack : unpackPlain)(entry.payload);
      if (entry.foreign && entry.payload.length > 2 * MAX_DEPTH) checkDepth(data, 0);
      return hasShape(types) ? raise(data, JSON.parse(types), context) : data;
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

/** What an entry's headers weigh. */
export function extraWeight({ headers, record }: NewEntry & Pick<LogEntry, 'record'>): number {
  const list = headers ?? record?.headers;
  return list === undefined ? 0 : headersWeight(list);
}

/** An upper bound on an entry's weight that is cheap enough to take for every event. */
export function roughWeight(entry: NewEntry): number {
  const text = entry.namespace.length + entry.key.length + (entry.id?.length ?? 0);
  return (
    entry.payload.length + (entry.types?.length ?? 0) + (entry.context?.length ?? 0) + 3 * text + extraWeight(entry)
  );
}

/** The weight that `LogInfo.maxEntryBytes` limits. */
export function exactWeight(entry: NewEntry): number {
  return (
    entry.payload.length +
    extraWeight(entry) +
    Buffer.byteLength(entry.namespace + entry.key + (entry.id ?? '') + (entry.types ?? '') + (entry.context ?? ''))
  );
}
