import type { Interceptor } from '../core/calls/chain.ts';
import { typeNameOf } from '../core/calls/reference.ts';
import type { GrainClass } from '../core/model/grain.ts';
import type { GrainRef } from '../core/model/grain-ref.ts';
import type { DeliveryInfo } from '../core/model/interceptors.ts';
import { joinChains } from '../core/model/interceptors.ts';
import type { PublishOptions } from '../core/model/publisher.ts';
import type { Stream } from '../core/model/silo-stream.ts';
import { byName, callable, isObject, rule, shape } from '../core/options.ts';
import type { Reminder } from '../core/reminders/section.ts';
import { definitionOf, type StreamDefinition } from '../core/schemas/definition.ts';
import { assemblyOf, type Silo } from '../core/silo/silo.ts';
import type { GrainSubscription } from '../core/subscriptions/grain-subscriptions.ts';
import { reviveError } from '../core/values/error-details.ts';
import { type Key, keyText } from '../core/values/keys.ts';
import { ignore } from '../core/waiting.ts';
import { memoryStore } from '../providers/memory/memory-store.ts';
import { storeStreams } from '../providers/store-streams/store-streams.ts';
import { startSilo } from '../start-silo.ts';
import { type Fake, fakeRule, Neighbours, type RecordedCall } from './fakes.ts';
import { type PublishedEvent, Recorder } from './recorder.ts';
import { StoredGrain } from './stored-grain.ts';
import {
  controlsOver,
  type KitOptions,
  STOP_TIMEOUT_MS,
  type TestControls,
  testSiloRules,
  withTestDefaults,
} from './test-silo.ts';
import { startTime, VirtualClock } from './virtual-clock.ts';

type States = Readonly<Record<string, unknown>>;

/** Options of `testGrain`. Those of `startSilo` among them go to its silo. */
export interface TestGrainOptions extends Omit<KitOptions, 'grains'> {
  /** The grain's states by name, as stored before it is first activated. A function can put references in them. */
  readonly states?: States | ((silo: Pick<Silo, 'grain'>) => States) | undefined;
  /** Stand-ins for the grains that it calls, by type name. */
  readonly fakes?: Readonly<Record<string, Fake>> | undefined;
  /** Where the virtual clock begins. By default at the real time. */
  readonly now?: Date | undefined;
}

/**
 * Publishes to a stream, and waits for all that follows. Each method resolves with whether a handler of the grain was
 * called, and rejects with the handler's error if an event became a dead letter.
 */
export interface TestStream<T> {
  /** Publishes one item. */
  next(item: T, options?: PublishOptions): Promise<boolean>;
  /** Publishes the items together, so that an observer's `nextBatch` can get them at once. */
  nextBatch(items: readonly T[], options?: PublishOptions): Promise<boolean>;
  /** Publishes an error mark, for the observer's `error`. */
  error(error: unknown, options?: PublishOptions): Promise<boolean>;
  /** Publishes a completion mark, for the observer's `complete`. */
  complete(options?: PublishOptions): Promise<boolean>;
}

/** One grain, alone in a real silo. Whatever tells about it first waits for all that is under way. */
export interface TestGrain<C extends GrainClass = GrainClass> extends TestControls, Pick<Silo, 'grain' | 'callback'> {
  /** Calls the grain. */
  readonly ref: GrainRef<InstanceType<C>>;
  /** Delivers events. The stream's key is the grain's by default. */
  stream<T>(stream: StreamDefinition<T>, key?: Key): TestStream<T>;
  /** A copy of a state's committed value. */
  state<T = unknown>(name: string): Promise<T>;
  /** All that it has published, oldest first. What a turn that was undone had staged is not among it. */
  published(): Promise<PublishedEvent[]>;
  /** Just the items of one namespace, or of one stream. */
  published<T>(stream: StreamDefinition<T>, key?: Key): Promise<T[]>;
  /** The calls that it has made, oldest first. */
  calls(): Promise<RecordedCall[]>;
  /** Its explicit subscriptions. */
  subscriptions(): Promise<GrainSubscription[]>;
  /** Its reminders, earliest first. */
  reminders(): Promise<Reminder[]>;
  /** Ends its activation, so that the next one has only what was stored. */
  deactivate(): Promise<void>;
}

const { grains: _grains, ...siloRules } = testSiloRules;
const grainOptions = shape({
  ...siloRules,
  states: rule('an object of states or a function', (value) => isObject(value) || typeof value === 'function'),
  fakes: byName(fakeRule),
  now: startTime,
});

/** Starts a silo that has one grain class, and fakes of any others. */
export async function testGrain<C extends GrainClass>(
  type: C,
  key: Key,
  options: TestGrainOptions = {},
): Promise<TestGrain<C>> {
  callable(type, "testGrain's grain class");
  grainOptions(options, 'testGrain options');
  const { states, fakes = {}, now, ...siloOptions } = options;
  const address = { type: typeNameOf(type), key: keyText(key) };
  const clock = new VirtualClock(now);
  const neighbours = new Neighbours(address, fakes);
  const recorder = new Recorder();
  let handled = 0;
  const count: Interceptor<DeliveryInfo> = ({ grain }, next) => {
    if (grain.type === address.type && grain.key === address.key) handled++;
    return next();
  };
  // With one partition, events keep their order across streams too.
  const providers = { default: storeStreams({ partitions: 1 }), ...options.providers };
  const silo: Silo = await startSilo({
    ...withTestDefaults({ ...siloOptions, retry: { attempts: 1, ...options.retry } }, clock),
    store: memoryStore(),
    grains: [type, recorder.grainClass(providers), ...neighbours.classes],
    providers,
    interceptors: joinChains(options.interceptors, {
      outgoing: [neighbours.interceptor(() => assemblyOf(silo).dispatcher)],
      delivery: [count],
    }),
  });
  const controls = controlsOver(clock, () => [silo]);
  const stop = (): Promise<void> => silo.stop({ timeoutMs: STOP_TIMEOUT_MS });
  const stored = new StoredGrain(assemblyOf(silo).kernel.catalog, address);
  const settled = <T>(look: () => T | Promise<T>): Promise<T> => controls.drain().then(look);
  let delivering: Promise<unknown> = Promise.resolve();

  function stream<T>(definition: StreamDefinition<T>, streamKey: Key = key): TestStream<T> {
    const real: Stream<T> = silo.stream(definition, streamKey);
    const { provider, namespace } = definition;
    const deliver = async (events: number, publish: () => Promise<unknown>): Promise<boolean> => {
      await controls.drain();
      const before = handled;
      recorder.own = { stream: { provider, namespace, key: keyText(streamKey) }, count: events };
      await publish().finally(() => controls.drain().finally(() => (recorder.own = undefined)));
      await throwDeadLetters(silo);
      return handled > before;
    };
    const inOrder = (events: number, publish: () => Promise<unknown>): Promise<boolean> => {
      const result = delivering.then(() => deliver(events, publish));
      delivering = result.catch(ignore);
      return result;
    };
    return {
      next: (item, how) => inOrder(1, () => real.next(item, how)),
      nextBatch: (items, how) => inOrder(items?.length, () => real.nextBatch(items, how)),
      error: (error, how) => inOrder(1, () => real.error(error, how)),
      complete: (how) => inOrder(1, () => real.complete(how)),
    };
  }

  function published(definition?: StreamDefinition, streamKey?: Key): unknown[] {
    if (definition === undefined) return [...recorder.events];
    const wanted = definitionOf(definition);
    return recorder.events
      .filter(
        ({ kind, stream }) => kind === 'item' && stream.provider === wanted.provider && wanted.covers(stream.namespace),
      )
      .filter((event) => streamKey === undefined || event.stream.key === keyText(streamKey))
      .map(({ item }) => item);
  }

  const ref = silo.grain(type, key);
  try {
    if (states !== undefined) await stored.setStates(typeof states === 'function' ? states(silo) : states);
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    ...controls,
    ref,
    stream,
    grain: silo.grain.bind(silo),
    callback: silo.callback.bind(silo),
    state: <T>(name: string) => settled(() => stored.state(name) as Promise<T>),
    published: ((...which: Parameters<typeof published>) =>
      settled(() => published(...which))) as TestGrain['published'],
    calls: () => settled(() => [...neighbours.calls]),
    subscriptions: () => settled(() => silo.subscriptions.list(ref)),
    reminders: () => settled(() => stored.reminders()),
    deactivate: () => settled(() => stored.deactivate()).then(() => controls.drain()),
    stop,
    [Symbol.asyncDispose]: stop,
  };
}

/** Throws the error of the oldest, and discards them all, so that each is reported once. */
async function throwDeadLetters({ deadLetters }: Silo): Promise<void> {
  const [oldest] = await deadLetters.list({ limit: 1 });
  if (oldest === undefined) return;
  for (let page = [oldest]; page.length > 0; page = await deadLetters.list())
    await Promise.all(page.map(({ id }) => deadLetters.discard(id)));
  throw reviveError(oldest.error);
}
