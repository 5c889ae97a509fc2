// Kafka's own Java console tools, as the foreign producer, consumer and operator.
import { runJava } from './kafka-install.ts';

export function kafkaTool(name, brokers, args, input?) {
  return runJava(`org.apache.kafka.tools.${name}`, ['--bootstrap-server', brokers.join(','), ...args], input);
}

/**
 * Writes one record for each line of text. With `keys` a line is `key<TAB>value`, and with `headers`
 * it starts with `name:value,name:value<TAB>`. `NULL` stands for a null key, value or list of headers.
 */
export function consoleProduce(brokers, topic, lines, { keys = false, headers = false, compression = 'none' } = {}) {
  const properties = [`parse.key=${keys}`, `parse.headers=${headers}`, 'null.marker=NULL'];
  const args = ['--topic', topic, '--compression-codec', compression, ...properties.flatMap((p) => ['--property', p])];
  const input = lines.map((line) => `${line}\n`).join('');
  return kafkaTool('ConsoleProducer', brokers, args, input);
}

/** The first `count` records of a topic, as `{ partition, headers, key, value }` in text. */
export async function consoleConsume(brokers, topic, count) {
  const printed = ['partition', 'headers', 'key'].flatMap((part) => ['--property', `print.${part}=true`]);
  const args = ['--topic', topic, '--from-beginning', '--max-messages', `${count}`, '--timeout-ms', '60000'];
  const output = await kafkaTool('consumer.ConsoleConsumer', brokers, [...args, ...printed]);
  const lines = output.split('\n').filter((line) => line.startsWith('Partition:'));
  return lines.map((line) => {
    const [partition, headers, key, value] = line.split('\t');
    return { partition: Number(partition.slice('Partition:'.length)), headers, key, value };
  });
}

/** What `kafka-consumer-groups --describe` shows, as `{ topic, partition, offset, end, lag }` for each partition. */
export async function describeGroup(brokers, group) {
  const output = await kafkaTool('consumer.group.ConsumerGroupCommand', brokers, ['--describe', '--group', group]);
  return output
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .filter(([name]) => name === group)
    .map(([, topic, ...figures]) => {
      const [partition, offset, end, lag] = figures.map(Number);
      return { topic, partition, offset, end, lag };
    })
    .sort((left, right) => left.partition - right.partition);
}
