import { defineStream, memoryStore, storeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { Counter, Numbers, startRig, upTo } from './support.ts';

test("another program's records in a namespace with no subscriber are reported, once for each namespace", async () => {
  const providers = { default: { ...storeStreams({ partitions: 1 }), encoding: 'json' } };
  const rig = await startRig(memoryStore(), { grains: [Counter], providers });
  const [Misspelt, Heard, Own] = ['numbres', 'heard', 'own'].map((namespace) => defineStream(namespace));
  await rig.silo.stream(Heard, 'k').subscribe(() => {});
  await rig.silo.stream(Own, 'k').next(0);
  rig.faults.inject('append', (_, { args: [partition, entries], proceedWith }) =>
    proceedWith([partition, entries.map((entry) => ({ ...entry, foreign: true }))]),
  );

  for (const stream of [Numbers, Misspelt, Heard, Misspelt]) await rig.silo.stream(stream, 'k').next(1);

  expect(await rig.settled(Counter, 'k')).toEqual([1]);
  expect(rig.logger.lines.filter(({ level }) => level === 'warn').map(({ fields }) => fields)).toEqual([
    { provider: 'default', namespace: 'numbres' },
  ]);
});

/** A rig whose log turns each publish into a record of another program, with these fields. */
async function withForeign(fields) {
  const providers = { default: { ...storeStreams({ partitions: 1 }), encoding: 'json' } };
  const rig = await startRig(memoryStore(), { grains: [Counter], providers });
  rig.faults.inject('append', (_, { args: [partition, entries], proceedWith }) =>
    proceedWith([partition, entries.map((entry) => ({ ...entry, foreign: true, ...fields }))]),
  );
  return rig;
}

test('records that name no stream become dead letters together, and not with a flush each', async () => {
  const rig = await withForeign({ key: '', fault: 'It has no key.' });
  let writes = 0;
  rig.faults.inject('write', (proceed, { args: [batch] }) => {
    if (batch.some(({ key }) => key.startsWith('letter/'))) writes++;
    return proceed();
  });

  await rig.silo.stream(Numbers, 'k').nextBatch(upTo(200));
  await rig.silo.drain();

  expect((await rig.silo.deadLetters.list({ limit: 1000 })).map(({ item }) => item)).toEqual(upTo(200));
  expect(writes).toBeLessThan(10);
});

test('a record whose headers are too large for a turn still becomes a dead letter', async () => {
  const rig = await withForeign({ types: 'x'.repeat(6 * 2 ** 20) });

  await rig.silo.stream(Numbers, 'k').next(7);

  expect(await rig.settled(Counter, 'k')).toEqual([]);
  expect(await rig.silo.deadLetters.list()).toMatchObject([{ item: 7, error: { code: 'INVALID_EVENT' } }]);
});
