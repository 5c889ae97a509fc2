// A server that is not killed at the right moment answers the same whatever it was asked for, so these read the request.
import { mongoStore } from 'millrace/mongodb';
import { BSON } from 'mongodb';
import { expect, onTestFinished, test } from 'vitest';
import { PRODUCE } from '../../providers/kafka/protocol/produce.ts';
import { Writer } from '../../providers/kafka/protocol/wire.ts';
import { entry, keepAll } from '../contracts/log.ts';
import { newContext } from '../contracts/store.ts';
import { testProxy } from '../core/wire/proxy.ts';
import { privateMongoServer } from './support/mongodb.ts';

test.each([
  ['plain', false, [0xff, 0xff]],
  ['compact', true, [0]],
])('a %s Kafka append asks for all replicas in sync', (_form, compact, noTransaction) => {
  const writer = new Writer(compact);
  const sent = [];
  writer.raw = (bytes) => sent.push(bytes) && writer;
  PRODUCE.write(writer, { batches: [{ topic: { name: 't' }, partition: 0, batch: Buffer.alloc(0) }], timeoutMs: 1 });
  expect(Buffer.concat(sent).readInt16BE(noTransaction.length)).toBe(-1);
});

test("MongoDB's records and entries are written to a majority's journals, and read from a majority", async () => {
  const server = await privateMongoServer();
  onTestFinished(() => server.stop());
  const proxy = await testProxy(`127.0.0.1:${server.port}`);
  const store = mongoStore({ url: `mongodb://${proxy.address}/?directConnection=true`, database: 'millrace' });
  await store.open(newContext());
  onTestFinished(() => store.close());
  const log = store.log('events', { partitions: 1, retention: keepAll });
  await log.open();
  onTestFinished(() => log.close());
  await store.write([{ key: 'k', version: 0, fence: 0, value: Buffer.from('v') }]);
  await store.read(['k']);
  await log.append(0, [entry('k')]);

  // A message is its length, 17 more bytes of header, and the command. Each is small enough to arrive whole.
  const commands = [];
  for (let rest = proxy.inbound(); rest.length > 0; rest = rest.subarray(rest.readInt32LE())) {
    const OP_MSG = 2013;
    if (rest.readInt32LE(12) === OP_MSG) commands.push(BSON.deserialize(rest.subarray(21, rest.readInt32LE())));
  }
  const distinct = (name, pick) => [...new Set(commands.filter((command) => name in command).map(pick))];
  for (const name of ['update', 'insert'])
    expect(distinct(name, ({ writeConcern }) => `${writeConcern?.w} ${writeConcern?.j}`)).toEqual(['majority true']);
  expect(distinct('find', ({ readConcern }) => readConcern?.level)).toEqual(['majority']);
});
