import type { StandardSchemaV1 } from '@standard-schema/spec';
import { STREAM_OPTIONS } from '../copies.ts';
import { MillraceError, quote } from '../errors.ts';
import { identifier, oneOf, type Rule, rule, shape } from '../options.ts';
import type { StreamId } from '../ports/log.ts';
import type { Awaitable } from '../waiting.ts';
import { ClassValidator, type SchemaClass } from './class-schema.ts';
import { standardValidator, type Validator } from './schema.ts';
import type { Recheck } from './schema-change.ts';

export const DEFAULT_PROVIDER = 'default';

/** Options of `defineStream`. */
export interface StreamOptions<T> {
  /** A name from `startSilo({ providers })`. The default is `'default'`. */
  readonly provider?: string | undefined;
  /** A class-validator class, or any Standard Schema. */
  readonly schema?: SchemaClass<T> | StandardSchemaV1<unknown, T> | undefined;
  /**
   * Whether the schema is applied again on delivery, for events that were published under another. `'auto'`, the default,
   * never transforms a value twice. `'always'` suits only a schema that accepts its own output and leaves it alone.
   */
  readonly recheck?: 'auto' | 'always' | 'never' | undefined;
}

declare const itemType: unique symbol;

/** A family of streams, one for each key, whose items are of type `T`. */
export interface StreamDefinition<T = unknown> {
  /** With a key, it names one stream. */
  readonly namespace: string;
  /** The provider's name in `startSilo({ providers })`. */
  readonly provider: string;
  /** Carries the item type, and is never present. */
  readonly [itemType]?: T;
}

/** What `defineStream` really returns. */
export class Definition implements StreamDefinition<never> {
  readonly namespace: string;
  readonly provider: string;
  readonly validator: Validator | undefined;
  readonly recheck: Recheck;
  /** The literal parts around each `*`, if the namespace is a pattern. */
  readonly #parts: readonly string[] | undefined;

  constructor(namespace: string, provider: string, validator: Validator | undefined, recheck: Recheck = 'auto') {
    this.recheck = recheck;
    this.namespace = namespace;
    this.provider = provider;
    this.validator = validator;
    this.#parts = namespace.includes('*') ? namespace.split('*') : undefined;
  }

  get isPattern(): boolean {
    return this.#parts !== undefined;
  }

  covers(namespace: string): boolean {
    const parts = this.#parts;
    if (parts === undefined) return namespace === this.namespace;
    const [first, last] = [parts[0] as string, parts.at(-1) as string];
    if (!namespace.startsWith(first)) return false;
    let position = first.length;
    for (let index = 1; index < parts.length - 1; index++) {
      const found = namespace.indexOf(parts[index] as string, position);
      if (found < 0) return false;
      position = found + (parts[index] as string).length;
    }
    return namespace.length - position >= last.length && namespace.endsWith(last);
  }
}

export const namespaceRule: Rule = rule(
  '1 to 200 letters, digits or any of . _ - : / *',
  (value) => typeof value === 'string' && /^[\p{L}\p{N}._:/*-]{1,200}$/u.test(value),
);

const isStandard = (schema: unknown): schema is StandardSchemaV1 => '~standard' in Object(schema);

const streamOptions = shape({
  provider: identifier,
  recheck: oneOf('auto', 'always', 'never'),
  schema: rule(
    'a class-validator class or a Standard Schema',
    (value) => isStandard(value) || typeof value === 'function',
  ),
});

/**
 * Declares the streams of one namespace. A namespace with `*` is a pattern: grains can subscribe to it implicitly
 * and observe it, but nothing can be published to it.
 */
export function defineStream<T = unknown>(namespace: string, options: StreamOptions<T> = {}): StreamDefinition<T> {
  namespaceRule(
    namespace,
    typeof namespace === 'string' ? `The namespace ${quote(namespace)}` : "A stream's namespace",
  );
  streamOptions(options, 'defineStream options');
  const { provider = DEFAULT_PROVIDER, schema } = options;
  const validator = isStandard(schema)
    ? standardValidator(namespace, schema)
    : schema && new ClassValidator(namespace, schema as SchemaClass);
  const definition = new Definition(namespace, provider, validator, options.recheck);
  return Object.defineProperty(definition, STREAM_OPTIONS, { value: { ...options } });
}

/** Our own twin of each definition that another copy of the package has made. */
const twins = new WeakMap<object, StreamDefinition>();

export function definitionOf(stream: unknown): Definition {
  if (stream instanceof Definition) return stream;
  if (typeof stream === 'object' && stream !== null && STREAM_OPTIONS in stream && 'namespace' in stream) {
    if (!twins.has(stream))
      twins.set(stream, defineStream(String(stream.namespace), stream[STREAM_OPTIONS] as StreamOptions<unknown>));
    return twins.get(stream) as Definition;
  }
  throw new MillraceError('INVALID_ARGUMENT', 'Expected a stream definition: pass what defineStream returned.');
}

/** One stream of a definition. */
export interface DefinedStream {
  readonly definition: Definition;
  readonly id: StreamId;
}

export function locateStream(stream: StreamDefinition, key: string): DefinedStream {
  const definition = definitionOf(stream);
  if (definition.isPattern)
    throw new MillraceError('INVALID_ARGUMENT', `"${definition.namespace}" is a pattern, and names no one stream.`);
  return { definition, id: { namespace: definition.namespace, key } };
}

/** The item to publish, once its stream's schema has accepted it. */
export function checkItem(stream: StreamDefinition, item: unknown): Awaitable<unknown> {
  const { validator } = definitionOf(stream);
  return validator === undefined ? item : validator.check(item);
}
