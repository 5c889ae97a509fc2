import type { Channels } from '../delivery/channels.ts';
import type { RequestHandlers, SendRequest } from '../grains/router.ts';
import type { Membership } from '../membership/membership.ts';
import type { GrainRef } from '../model/grain-ref.ts';
import { addressOf } from '../model/grain-ref.ts';
import type { OutsideParts } from '../model/silo-stream.ts';
import { abortSignal, integer, isObject, rule, shape } from '../options.ts';
import type { Monitor, Monitors } from '../ports/monitor.ts';
import type { StreamDefinition } from '../schemas/definition.ts';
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

export interface DiagnosticsParts {
  readonly send: SendRequest;
  readonly handlers: RequestHandlers;
  readonly membership: Pick<Membership, 'isHosted'>;
  readonly channels: Channels;
  readonly monitors: Monitors;
}

export function diagnosticsOf(
  { send, handlers, membership, channels, monitors }: DiagnosticsParts,
  { values, lifetime }: OutsideParts,
): Diagnostics {
  const ask = async <T>(
    grain: GrainRef,
    operation: 'inspect' | 'explain',
    payload: unknown,
    signal: AbortSignal | undefined,
  ): Promise<T> => {
    lifetime.assertRunning();
    const [address, request] = [addressOf(grain), { operation, payload }];
    // Looking at a grain that no silo hosts takes only the store.
    const reply = await abortable(signal, () =>
      membership.isHosted(address.type) ? send(address, request) : handlers.run(address, request),
    );
    return decodeValue(reply as Uint8Array, values) as T;
  };
  return {
    watch(monitor) {
      rule('an object', isObject)(monitor, 'A monitor');
      return monitors.add(monitor);
    },
    feeds: () => feedsOf(channels),
    async inspect(grain, options = {}) {
      waitOptions(options, 'inspect options');
      return unpackStates(await ask(grain, 'inspect', undefined, options.signal), values);
    },
    async explain(grain, stream, key, options = {}) {
      explainOptions(options, 'explain options');
      const { channel, id } = channels.locate(stream, keyText(key));
      const question = [{ provider: channel.name, ...id }, options.last ?? 10];
      return unpackItems(await ask(grain, 'explain', question, options.signal), values);
    },
  };
}

function feedsOf(channels: Channels): Feed[] {
  const feeds = new Map<string, Feed>();
  const count = (feed: Omit<Feed, 'count'>): void => {
    const name = `${feed.provider} ${feed.namespace} ${feed.type} ${feed.kind}`;
    feeds.set(name, { ...feed, count: (feeds.get(name)?.count ?? 0) + 1 });
  };
  for (const { provider, implicit, explicit } of channels.all.map(({ subscriptions }) => subscriptions)) {
    for (const { namespace, type } of implicit) count({ provider, namespace, type, kind: 'implicit' });
    for (const { stream, grain } of explicit.index.all())
      count({ provider, namespace: stream.namespace, type: grain.type, kind: 'explicit' });
  }
  return [...feeds.values()];
}
