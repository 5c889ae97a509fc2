import { randomBytes } from 'node:crypto';
import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { freePort } from '../../support/scratch.ts';
import { runJava, spawnJava } from './kafka-install.ts';

export { consoleConsume, consoleProduce, describeGroup, kafkaTool } from './kafka-tools.ts';

const START_TIMEOUT_MS = 150_000;

/** The brokers in MILLRACE_TEST_KAFKA_BROKERS (`host:port,host:port`), or else a private one. */
export async function kafkaServer() {
  const named = process.env.MILLRACE_TEST_KAFKA_BROKERS;
  if (named) return { brokers: named.split(',').map((broker) => broker.trim()), stop: async () => {} };
  return startKafka();
}

/** A topic name that no other test or run uses. */
export const uniqueTopic = (prefix = 'test') => `${prefix}-${randomBytes(6).toString('hex')}`;

/**
 * A private broker: `{ brokers, kill(signal), restart(), stop() }`. It keeps its port and data through a restart.
 * `listeners` adds ports by protocol, such as `{ SASL_SSL: 9094 }`, and `formatArgs` go to the storage tool.
 */
export async function startKafka(options = {}) {
  const { brokers, nodes, stop } = await startKafkaCluster({ ...options, size: 1 });
  return { brokers, kill: nodes[0].kill, restart: nodes[0].restart, stop };
}

/** Private brokers, three by default: `{ brokers, nodes: [{ id, address, kill(signal), freeze(), restart() }], stop() }`. */
export async function startKafkaCluster({ size = 3, properties = {}, listeners = {}, formatArgs = [] } = {}) {
  const root = mkdtempSync(join(tmpdir(), 'millrace-kafka-'));
  const ports = new Set();
  while (ports.size < 2 * size) ports.add(await freePort());
  const [clientPorts, controllerPorts] = [[...ports].slice(0, size), [...ports].slice(size)];
  const clusterId = `A${randomBytes(16).toString('base64url').slice(1)}`;

  const nodes = clientPorts.map((port, index) => {
    const advertised = Object.entries({ PLAINTEXT: port, ...listeners }).map(
      ([name, at]) => `${name}://127.0.0.1:${at}`,
    );
    return brokerNode(index + 1, port, join(root, `${index + 1}`), {
      ...commonProperties(size),
      'controller.quorum.voters': controllerPorts.map((at, voter) => `${voter + 1}@127.0.0.1:${at}`),
      listeners: [...advertised, `CONTROLLER://127.0.0.1:${controllerPorts[index]}`],
      'advertised.listeners': advertised,
      ...properties,
    });
  });
  const stop = async () => {
    await Promise.all(nodes.map((node) => node.kill()));
    rmSync(root, { recursive: true, force: true });
  };
  try {
    await Promise.all(nodes.map((node) => node.format(['-t', clusterId, ...formatArgs])));
    await Promise.all(nodes.map((node) => node.restart()));
  } catch (error) {
    await stop();
    throw error;
  }
  return { brokers: nodes.map((node) => node.address), nodes, stop };
}

function commonProperties(size) {
  return {
    'process.roles': 'broker,controller',
    'controller.listener.names': 'CONTROLLER',
    'listener.security.protocol.map': 'CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_SSL:SASL_SSL',
    'auto.create.topics.enable': false,
    'default.replication.factor': size,
    'min.insync.replicas': Math.min(size, 2),
    'offsets.topic.replication.factor': size,
    'offsets.topic.num.partitions': 1,
    'transaction.state.log.replication.factor': size,
    'transaction.state.log.min.isr': 1,
    'transaction.state.log.num.partitions': 1,
    'group.initial.rebalance.delay.ms': 0,
    // Tests wait for compaction, and for a dead broker to be noticed.
    'log.cleaner.backoff.ms': 500,
    'log.cleaner.dedupe.buffer.size': 8 * 2 ** 20,
    'broker.heartbeat.interval.ms': 500,
    'broker.session.timeout.ms': 4000,
  };
}

function brokerNode(id, port, dir, properties) {
  const [config, log] = [join(dir, 'server.properties'), join(dir, 'server.log')];
  const lines = Object.entries({ ...properties, 'node.id': id, 'log.dirs': join(dir, 'data') });
  mkdirSync(dir);
  writeFileSync(config, lines.map(([name, value]) => `${name}=${value}\n`).join(''));
  let running = null;

  async function kill(signal = 'SIGKILL') {
    running?.child.kill(signal);
    await running?.exited;
  }

  async function restart() {
    await kill();
    const output = openSync(log, 'w');
    running = await spawnJava('kafka.Kafka', [config], ['ignore', output, output]);
    closeSync(output);
    const deadline = Date.now() + START_TIMEOUT_MS;
    while (!readFileSync(log, 'utf8').includes('Kafka Server started')) {
      const status = await Promise.race([running.exited, delay(100)]);
      if (status !== undefined || Date.now() > deadline) {
        throw new Error(`Kafka did not start (${status ?? 'timeout'}):\n${readFileSync(log, 'utf8').slice(-4000)}`);
      }
    }
  }

  const format = (args) => runJava('kafka.tools.StorageTool', ['format', '-c', config, ...args]);
  return { id, address: `127.0.0.1:${port}`, format, kill, restart, freeze: () => running.child.kill('SIGSTOP') };
}
