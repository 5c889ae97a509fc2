import { defineStream, memoryStore, storeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { Counter, Numbers, startRig } from './support.ts';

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
