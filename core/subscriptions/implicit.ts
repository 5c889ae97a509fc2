import { MillraceError } from '../errors.ts';
import { digest } from '../hashing.ts';
import type { Envelope } from '../log/envelope.ts';
import { callable, listOf, longName, rule, shape } from '../options.ts';
import type { FilterChoice } from '../ports/filter.ts';
import type { StreamId } from '../ports/log.ts';
import { filterChoice, firstStart } from '../ports/rules.ts';
import { Definition, definitionOf, type StreamDefinition } from '../schemas/definition.ts';
import { type Key, keyText } from '../values/keys.ts';
import type { Filter } from './filters.ts';
import type { ProviderSubscriptions } from './provider-subscriptions.ts';
import type { Offer, Router } from './router.ts';
import type { ImplicitSubscriber } from './subscription.ts';

/** The long form of an entry in a grain class's `static implicit`. */
export interface ImplicitSubscription {
  /** Its namespace may be a pattern, such as `defineStream('sensors.*')`. */
  readonly stream: StreamDefinition;
  /** Judges each event before any grain is woken. The provider's by default. */
  readonly filter?: FilterChoice | undefined;
  /** Gives the key of the grain that gets a stream's events. By default it is the stream's own key. */
  readonly key?: ((streamKey: string, stream: StreamId) => Key) | undefined;
  /** Where it begins when a silo first sees it. The default is the earliest retained event. */
  readonly from?: 'earliest' | 'latest' | Date | undefined;
  /** `'implicit'` by default. It is part of the subscription's identity, so a new name begins afresh. */
  readonly name?: string | undefined;
}

const definition = rule('a stream definition or { stream }', (value) => value instanceof Definition);
const longForm = shape({ stream: definition, filter: filterChoice, key: callable, from: firstStart, name: longName }, [
  'stream',
]);
const declarations = listOf((value, path) => value instanceof Definition || longForm(value, path));

/** Routes a namespace's events to the grains of one type. It keeps nothing for each key. */
export class ImplicitRouter implements Router, ImplicitSubscriber {
  readonly kind = 'implicit';
  readonly empty = false;
  readonly id: string;
  readonly name: string;
  readonly type: string;
  readonly namespace: string;
  readonly filter: Filter | undefined;
  readonly from: ImplicitSubscription['from'];
  readonly #definition: Definition;
  readonly #key: ImplicitSubscription['key'];

  constructor(type: string, declaration: ImplicitSubscription, filter: Filter | undefined) {
    this.#definition = definitionOf(declaration.stream);
    this.#key = declaration.key;
    this.name = declaration.name ?? 'implicit';
    this.type = type;
    this.namespace = this.#definition.namespace;
    this.filter = filter;
    this.from = declaration.from;
    this.id = digest([this.#definition.provider, type, this.namespace, this.name], 12);
  }

  covers(namespace: string): boolean {
    return this.#definition.covers(namespace);
  }

  get mapsKeys(): boolean {
    return this.#key !== undefined;
  }

  /** The key of the grain that gets a stream's events. */
  readonly keyOf = ({ namespace, key }: StreamId): string =>
    this.#key === undefined ? key : keyText(this.#key(key, { namespace, key }));

  route(event: Envelope, offer: Offer, keyOf: (stream: StreamId) => string = this.keyOf): void {
    const { entry } = event;
    if (event.fault?.lostFrom === undefined && !this.#definition.covers(entry.namespace)) return;
    const passed = this.filter === undefined ? event : this.filter.apply(event);
    if (passed === undefined) return;
    let grainKey: string;
    try {
      grainKey = entry.key === '' ? '' : keyOf(entry);
    } catch (error) {
      offer(this, '', event.withFault(error));
      return;
    }
    offer(this, grainKey, passed);
  }

  subscriberOf(): ImplicitSubscriber {
    return this;
  }

  streamOf(key: string): StreamId | undefined {
    return this.#key !== undefined || this.#definition.isPattern || key === ''
      ? undefined
      : { namespace: this.namespace, key };
  }

  narrowedTo(): Router {
    return this;
  }
}

/** Checks a class's `static implicit`, and adds its routers to their providers' subscriptions. */
export function declareImplicit(
  type: {
    readonly name: string;
    readonly type: string;
    readonly implicit?: readonly (StreamDefinition | ImplicitSubscription)[];
  },
  subscriptionsOf: (provider: string) => ProviderSubscriptions,
): void {
  declarations(type.implicit ?? [], `${type.name}.implicit`);
  for (const entry of type.implicit ?? []) {
    const declaration = 'stream' in entry ? entry : { stream: entry };
    const subscriptions = subscriptionsOf(declaration.stream.provider);
    if (!subscriptions.durable && (declaration.from ?? 'latest') !== 'latest') {
      throw new MillraceError(
        'NOT_SUPPORTED',
        `${type.name} asks to rewind "${subscriptions.provider}", a simple provider, which stores nothing.`,
      );
    }
    const router = new ImplicitRouter(
      type.type,
      declaration,
      subscriptions.filterOf(subscriptions.filters.check(declaration.filter)),
    );
    if (subscriptions.implicit.some(({ id }) => id === router.id)) {
      throw new MillraceError(
        'INVALID_GRAIN',
        `${type.name} subscribes to ${router.namespace} twice. Give each entry a name of its own.`,
      );
    }
    subscriptions.implicit.push(router);
  }
}
