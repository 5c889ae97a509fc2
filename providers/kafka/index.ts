import type { DurableProvider } from '../../core/ports/provider.ts';
import { KafkaLog } from './kafka-log.ts';
import { type KafkaStreamsOptions, settingsOf } from './options.ts';
import { recordTraits } from './record-options.ts';

export type { KafkaSasl, KafkaStreamsOptions } from './options.ts';
export type * from './record-options.ts';

/** Durable streams in one Kafka topic, one record for each event. It needs the `kafkajs` package, version 2.2.4. */
export function kafkaStreams(options: KafkaStreamsOptions): DurableProvider {
  const settings = settingsOf(options);
  return {
    kind: 'durable',
    filter: settings.filter,
    ...recordTraits(settings),
    from: settings.from,
    createLog: (context) => new KafkaLog(settings, context),
  };
}
