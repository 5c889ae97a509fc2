import { defineStream, Grain, memoryStore } from 'millrace';
import { expect, test } from 'vitest';
import { decodeRecord, encodeRecord } from '../../../core/storage/layout.ts';
import { startRig } from '../../faults/support.ts';
import { broker } from '../../support/broker.ts';

const Out = defineStream('out');

class Sender extends Grain {
  static type = 'sender';
  async send(options) {
    await this.stream(Out, 'k').next(1, options);
  }
}

async function withUnsent(options) {
  const log = broker();
  log.failAt = () => true;
  const store = memoryStore();
  const provider = { ...log.provider, writes: { headers: true } };
  const rig = await startRig(store, { grains: [Sender], providers: { default: provider } });
  await rig.silo.grain(Sender, 's').send(options);
  const [stored] = await store.read(['grain/sender/s']);
  return { rig, store, stored };
}

test.each([
  [1, {}],
  [2, { headers: { tenant: 'a' } }],
])('a record has format %i with an unsent publish of %j', async (format, options) => {
  expect((await withUnsent(options)).stored.value[0]).toBe(format);
});

test.each([
  ['section', (fields) => [...fields, { windows: [] }]],
  ['kind of effect', (fields) => fields.with(5, [{ kind: 'windows' }])],
])('a record with an unknown %s is refused, and not dropped', async (_, change) => {
  const { rig, store, stored } = await withUnsent({});
  await store.write([
    {
      ...stored,
      key: 'grain/sender/later',
      version: 0,
      due: undefined,
      value: encodeRecord(change(decodeRecord(stored)), 2),
    },
  ]);

  await expect(rig.silo.grain(Sender, 'later').send({})).rejects.toThrow(/FORMAT_TOO_NEW.*"windows"/);
});
