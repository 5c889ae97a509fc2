import { byName, shape } from '../../core/options.ts';
import type { DurableProvider } from '../../core/ports/provider.ts';
import { Brokers } from './client/brokers.ts';
import { KafkaLog } from './kafka-log.ts';
import {
  connectionRules,
  type KafkaConnectionOptions,
  type KafkaStreamsOptions,
  type Settings,
  settingsOf,
  topicRules,
} from './options.ts';
import { recordTraits } from './record-options.ts';

export type { KafkaConnectionOptions, KafkaSasl, KafkaStreamsOptions } from './options.ts';
export type * from './record-options.ts';

/** Several topics of one cluster. */
export interface KafkaTopicsOptions<Name extends string = string> extends KafkaConnectionOptions {
  /** By the name of its provider, each topic with any option of `kafkaStreams` that is not about the connection. */
  readonly topics: Readonly<Record<Name, Omit<KafkaStreamsOptions, keyof KafkaConnectionOptions>>>;
}

function providerOf(settings: Settings, brokersFor: () => Brokers): DurableProvider {
  return {
    kind: 'durable',
    filter: settings.filter,
    ...recordTraits(settings),
    from: settings.from,
    createLog: (context) => new KafkaLog(settings, brokersFor(), context),
  };
}

/** Durable streams in one Kafka topic, one record for each event. */
export function kafkaStreams(options: KafkaStreamsOptions): DurableProvider {
  const settings = settingsOf(options);
  return providerOf(settings, () => new Brokers(settings));
}

const checkTopics = shape({ ...connectionRules, topics: byName(shape(topicRules, ['topic'])) }, ['brokers', 'topics']);

/** A provider for each of several topics, for `startSilo({ providers })`. They share their connections and requests. */
export function kafkaTopics<Name extends string>(options: KafkaTopicsOptions<Name>): Record<Name, DurableProvider> {
  checkTopics(options, 'kafkaTopics options');
  const { topics, ...connection } = options;
  const providers = {} as Record<Name, DurableProvider>;
  let shared: Brokers | undefined;
  for (const name of Object.keys(topics) as Name[]) {
    const settings = settingsOf({ ...topics[name], ...connection }, `kafkaTopics options.topics.${name}`);
    providers[name] = providerOf(settings, () => (shared ??= new Brokers(settings)));
  }
  return providers;
}
