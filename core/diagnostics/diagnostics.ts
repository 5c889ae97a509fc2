import { sendErrand } from '../grains/router.ts';
import type { GrainRef } from '../model/grain-ref.ts';
import { addressOf } from '../model/grain-ref.ts';
import { abortSignal, integer, isObject, rule, shape } from '../options.ts';
import type { Monitor } from '../ports/monitor.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
import type { Services } from '../silo/services.ts';
import { decodeValue } from '../values/codec.ts';
import { type Key, keyText } from '../values/keys.ts';
import { abortable, type WaitOptions, waitOptions } from '../waiting.ts';
import { type Explanation, unpackItems } from './explain.ts';
import { type GrainReport, unpackStates } from './inspect.ts';

/** The streams of one namespace, and a grain type that subscribes to them. */
export interface Feed {
  readonly provider: string;
  readonly namespace: string;
  /** The type of the grains that subscribe. */
  readonly type: string;
  readonly kind: 'implicit' | 'explicit';
  /** How many subscriptions it stands for. */
  readonly count: number;
}

/** Ways to see what a silo is doing. None of them activates a grain or changes anything. */
export interface Diagnostics {
  /** Tells `monitor` what this silo does, until the result is called. With no monitor, nothing is measured. */
  watch(monitor: Monitor): () => void;
  /** Which streams feed which grain types, as far as this silo knows their classes. */
  feeds(): Feed[];
  /** What a grain has stored and what it is doing. It is not activated for this. */
  inspect(grain: GrainRef, options?: WaitOptions): Promise<GrainReport>;
  /** What has become of a stream's `last` events (10 by default, and 100 at most) on their way to a grain. */
  explain(
    grain: GrainRef,
    stream: StreamDefinition,
    key: Key,
    options?: WaitOptions & { readonly last?: number | undefined },
  ): Promise<Explanation>;
}

const explainOptions = shape({ last: integer(1, 100), signal: abortSignal });

export function diagnosticsOf(services: Services): Diagnostics {
  const ask = async <T>(
    grain: GrainRef,
    operation: 'inspect' | 'explain',
    payload: unknown,
    signal: AbortSignal | undefined,
  ): Promise<T> => {
    services.assertRunning();
    const reply = await abortable(signal, () => sendErrand(services, addressOf(grain), { operation, payload }));
    return decodeValue(reply as Uint8Array, services.outside) as T;
  };
  return {
    watch(monitor) {
      rule('an object', isObject)(monitor, 'A monitor');
      return services.monitors.add(monitor);
    },
    feeds: () => feedsOf(services),
    async inspect(grain, options = {}) {
      waitOptions(options, 'inspect options');
      return unpackStates(await ask(grain, 'inspect', undefined, options.signal), services.outside);
    },
    async explain(grain, stream, key, options = {}) {
      explainOptions(options, 'explain options');
      const { channel, id } = services.channels.locate(stream, keyText(key));
      const question = [{ provider: channel.name, ...id }, options.last ?? 10];
      return unpackItems(await ask(grain, 'explain', question, options.signal), services.outside);
    },
  };
}

function feedsOf({ channels }: Services): Feed[] {
  const feeds = new Map<string, Feed>();
  const count = (feed: Omit<Feed, 'count'>): void => {
    const name = `${feed.provider} ${feed.namespace} ${feed.type} ${feed.kind}`;
    feeds.set(name, { ...feed, count: (feeds.get(name)?.count ?? 0) + 1 });
  };
  for (const { name: provider, implicit, explicit } of channels.all) {
    for (const { namespace, type } of implicit) count({ provider, namespace, type, kind: 'implicit' });
    for (const { stream, grain } of explicit.index.all())
      count({ provider, namespace: stream.namespace, type: grain.type, kind: 'explicit' });
  }
  return [...feeds.values()];
}
