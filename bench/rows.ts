import type { Figure, Row, Side } from './row.ts';

// A side's process loads only its own code: a yardstick never holds Millrace, and `start` finds it not yet imported.
const bareLmdb = () => import('./sides/bare-lmdb.ts');
const bareKafka = () => import('./sides/bare-kafka.ts');
const bareSocket = () => import('./sides/bare-socket.ts');
const bareWs = () => import('./sides/bare-ws.ts');
const moleculer = () => import('./sides/moleculer.ts');
const calls = () => import('./sides/calls.ts');
const chat = () => import('./sides/chat.ts');
const fanOut = () => import('./sides/fan-out.ts');
const endurance = () => import('./sides/endurance.ts');
const flatness = () => import('./sides/flatness.ts');
const silos = () => import('./sides/silos.ts');
const growth = () => import('./sides/growth.ts');
const http = () => import('./sides/http.ts');
const kafka = () => import('./sides/kafka.ts');
const latency = () => import('./sides/latency.ts');
const start = () => import('./sides/start.ts');
const streams = () => import('./sides/streams.ts');

function side<Name extends string>(load: () => Promise<Record<NoInfer<Name>, Side>>, name: Name): Side {
  return async (setting) => (await load())[name](setting);
}

function rate(work: string, things: string, yardstick: string, atLeast?: number): Figure[] {
  return [{ name: 'rate', work, unit: `${things}/s`, yardstick, ...(atLeast && { target: { atLeast } }) }];
}

function heapFigures(count: string): Figure[] {
  const each = { unit: 'bytes', target: { atMost: 1000 } };
  return [
    { name: 'plain', work: `Heap for an activation, of ${count}`, ...each },
    { name: 'stateful', work: 'The same, with a state and an observer', ...each },
  ];
}

const fillTopics: Row['prepare'] = async (fixture, isTiny) =>
  (await import('./sides/kafka-topics.ts')).fillTopics(fixture, isTiny);

export const ROWS: readonly Row[] = [
  {
    name: 'call',
    figures: rate('Local call, no stored state', 'calls', "Moleculer's local call", 1.25),
    millrace: side(calls, 'localCall'),
    yardstick: side(moleculer, 'localCall'),
  },
  {
    name: 'pipeline',
    figures: rate('Publish, deliver and commit on the embedded store', 'events', 'bare LMDB', 0.6),
    millrace: side(streams, 'pipeline'),
    yardstick: side(bareLmdb, 'pipeline'),
  },
  {
    name: 'batch',
    figures: rate('The pipeline with nextBatch, 100 events a call', 'events', 'bare LMDB', 0.8),
    millrace: side(streams, 'batches'),
    yardstick: side(bareLmdb, 'batches'),
  },
  {
    name: 'many-keys',
    figures: rate('The pipeline with 100,000 keys', 'events', 'Millrace with 1,000 keys', 0.4),
    millrace: side(streams, 'manyKeys'),
    yardstick: side(streams, 'pipeline'),
  },
  {
    name: 'hot-key',
    figures: rate('The pipeline with one key', 'events', 'Millrace with 1,000 keys', 1),
    millrace: side(streams, 'hotKey'),
    yardstick: side(streams, 'pipeline'),
  },
  {
    name: 'simple',
    figures: rate('Simple-stream delivery', 'events', "Moleculer's local event", 1),
    millrace: side(streams, 'simple'),
    yardstick: side(moleculer, 'localEvent'),
  },
  {
    name: 'fan-out-3000',
    figures: rate('One durable stream to 3,000 grains, no stored state', 'deliveries', "Moleculer's local event", 4),
    millrace: side(fanOut, 'toFew'),
    yardstick: side(moleculer, 'localEvent'),
  },
  {
    name: 'fan-out-30000',
    figures: rate('One durable stream to 30,000 grains, no stored state', 'deliveries', "Moleculer's local event", 4),
    millrace: side(fanOut, 'toMany'),
    yardstick: side(moleculer, 'localEvent'),
  },
  {
    name: 'subscribe',
    figures: rate('30,000 grains subscribe to one stream', 'subscribes', 'Millrace with 3,000 grains'),
    millrace: side(fanOut, 'subscribeMany'),
    yardstick: side(fanOut, 'subscribeFew'),
  },
  {
    name: 'client-call',
    figures: rate('Client call over TCP', 'calls', 'a bare socket with msgpack frames', 0.5),
    millrace: side(calls, 'clientCall'),
    yardstick: side(bareSocket, 'call'),
  },
  {
    name: 'kafka',
    figures: rate('Kafka into grains, state in the embedded store', 'events', "kafkajs's eachBatch"),
    millrace: side(kafka, 'intoEmbedded'),
    yardstick: side(bareKafka, 'eachBatch'),
    needs: ['MILLRACE_TEST_KAFKA_BROKERS'],
    prepare: fillTopics,
  },
  {
    name: 'kafka-mongodb',
    figures: rate('Kafka into grains, state in MongoDB', 'events', "kafkajs's eachBatch", 0.6),
    millrace: side(kafka, 'intoMongo'),
    yardstick: side(bareKafka, 'eachBatch'),
    needs: ['MILLRACE_TEST_KAFKA_BROKERS', 'MILLRACE_TEST_MONGODB_URL'],
    prepare: fillTopics,
  },
  {
    name: 'gateway',
    figures: rate('Gateway, one durable event a request', 'requests', 'a bare Fastify route', 0.5),
    millrace: side(http, 'gateway'),
    yardstick: side(http, 'bareFastify'),
  },
  {
    name: 'chat',
    figures: rate('Chat, 2,000 sockets in one room', 'deliveries', 'a bare ws broadcast', 0.7),
    millrace: side(chat, 'room'),
    yardstick: side(bareWs, 'room'),
  },
  {
    name: 'latency',
    figures: [
      {
        name: 'p50',
        work: 'Publish to handler at 1,000 events a second, p50',
        unit: 'ms',
        yardstick: 'one flushed LMDB write',
        target: { atMost: 3 },
      },
      { name: 'p99', work: 'The same, p99', unit: 'ms', target: { atMost: 10 } },
    ],
    millrace: side(latency, 'publishToHandler'),
    yardstick: side(bareLmdb, 'oneWrite'),
  },
  {
    name: 'heap',
    figures: heapFigures('100,000'),
    millrace: side(growth, 'heap'),
    runsOnce: true,
  },
  {
    name: 'idle',
    figures: [{ name: 'cpu', work: 'An idle silo with 1,000 activations', unit: '% of a core', target: { atMost: 1 } }],
    millrace: side(growth, 'idle'),
    runsOnce: true,
  },
  {
    name: 'start',
    figures: [
      { name: 'both', work: 'The import and startSilo, on an empty folder', unit: 'ms', target: { atMost: 300 } },
      { name: 'import', work: 'The import alone', unit: 'ms' },
    ],
    millrace: side(start, 'importAndStart'),
  },
  {
    name: 'long-log',
    figures: rate('The pipeline after 2,000,000 events', 'events', 'Millrace after 200,000'),
    millrace: side(flatness, 'longLog'),
    yardstick: side(flatness, 'shortLog'),
  },
  {
    name: 'backlog',
    figures: [
      ...rate('Working off a backlog of 2,000,000 events', 'events', 'Millrace with 200,000'),
      { name: 'restart', work: 'A restart on that log', unit: 'ms', yardstick: 'Millrace with 200,000' },
    ],
    millrace: side(flatness, 'longBacklog'),
    yardstick: side(flatness, 'shortBacklog'),
  },
  {
    name: 'filters',
    figures: rate('One stream with 10,000 filtered subscribers', 'events', 'Millrace with 10'),
    millrace: side(flatness, 'manyFilters'),
    yardstick: side(flatness, 'fewFilters'),
  },
  {
    name: 'two-silos',
    figures: rate('Two silo processes with CPU-heavy handlers', 'events', 'one silo process', 1.5),
    millrace: side(silos, 'two'),
    yardstick: side(silos, 'one'),
  },
  {
    name: 'million',
    figures: heapFigures('1,000,000'),
    millrace: side(growth, 'heapOfMillion'),
    flags: ['--max-old-space-size=4096'],
    runsOnce: true,
    isLong: true,
  },
  {
    name: 'ten-million',
    figures: [{ name: 'rate', work: 'Ten million keys through a 512 MB heap', unit: 'keys/s' }],
    millrace: side(endurance, 'manyKeysPass'),
    flags: ['--max-old-space-size=512'],
    runsOnce: true,
    isLong: true,
  },
  {
    name: 'soak',
    figures: [
      { name: 'disk', work: 'Disk after 20 minutes under retention', unit: '% of that after 10' },
      { name: 'memory', work: 'Live memory then', unit: '% of that after 10' },
    ],
    millrace: side(endurance, 'soak'),
    runsOnce: true,
    isLong: true,
  },
];
