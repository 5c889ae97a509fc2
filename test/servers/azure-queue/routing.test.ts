import fc from 'fast-check';
import { expect, test } from 'vitest';
import { entriesOf } from '../../../providers/azure-queue/routing.ts';
import { base64 } from './support.ts';

const orders = { namespace: 'orders', keyField: 'customer' };
const route = (messageText, options = orders) => entriesOf({ messageId: 'm1', messageText }, 'inbox', options);
const envelope = (events, millrace = 1) => JSON.stringify({ millrace, events });

test.each([
  ['text', '{"customer":"ada"}', orders, 'ada'],
  ['base64', base64('{"customer":"é"}'), orders, 'é'],
  ['wrapped base64', `${base64('{"customer":"ada"}').replace(/.{8}/g, '$&\r\n')}\n`, orders, 'ada'],
  ['a byte-order mark', base64('\ufeff{"customer":"ada"}'), orders, 'ada'],
  ['a number for a key', '{"customer":42}', orders, '42'],
  ['a nested key', '{"by":{"id":"ada"}}', { ...orders, keyField: 'by.id' }, 'ada'],
  ['a dot in the name of the field', '{"by.id":"ada"}', { ...orders, keyField: 'by.id' }, 'ada'],
  ['no keyField', '7', { namespace: 'orders' }, 'inbox'],
])('routes a message with %s', (_, text, options, key) => {
  expect(route(text, options)).toEqual([
    { namespace: 'orders', key, kind: 'item', payload: expect.any(Buffer), id: 'm1', foreign: true },
  ]);
});

test.each([
  ['not JSON', '{"customer":', orders],
  ['not JSON', '', orders],
  ['not JSON', base64('{}'), { ...orders, encoding: 'text' }],
  ['not base64', '{"customer":"ada"}', { ...orders, encoding: 'base64' }],
  ['no field "customer"', '{"name":"ada"}', orders],
  ['no field "constructor"', '{}', { ...orders, keyField: 'constructor' }],
  ['no field "customer"', '{"customer":null}', orders],
  ['is not a key', '{"customer":""}', orders],
  // It would be rounded, and so share a stream with its neighbour.
  ['is not a key', '{"customer":9007199254740993}', orders],
  ['has no namespace', '{"customer":"ada"}', {}],
  ['has format 2', envelope([], 2), orders],
  ['event.key is required', envelope([{ namespace: 'n', item: 1 }]), orders],
  ['event.id must be', envelope([{ namespace: 'n', key: 'k', item: 1, id: 'x'.repeat(513) }]), orders],
])('keeps the bytes of a message with the fault: %s', (fault, text, options) => {
  expect(route(text, options)).toMatchObject([
    { id: 'm1', payload: Buffer.from(text), foreign: true, fault: expect.stringContaining(fault) },
  ]);
});

test("an envelope's events keep their order, and those with no id get one from the message", () => {
  const events = [
    { namespace: 'a', key: 'k', id: 'own', item: { n: 1 } },
    { namespace: 'b', key: 7, item: null },
  ];
  expect(route(envelope(events))).toMatchObject([
    { namespace: 'a', key: 'k', id: 'own', payload: Buffer.from('{"n":1}'), foreign: true },
    { namespace: 'b', key: '7', id: 'm1/1', payload: Buffer.from('null'), foreign: true },
  ]);
});

test('any JSON is read alike as text and as base64, and any other text gives one entry', () => {
  const property = fc.property(fc.json(), fc.string({ unit: 'binary' }), (json, junk) => {
    for (const text of [json, base64(json)]) {
      const [{ payload, fault }] = route(text, { namespace: 'n' });
      expect([payload.toString(), fault]).toEqual([json, undefined]);
    }
    expect(route(junk)).toHaveLength(1);
  });
  fc.assert(property, { seed: 20_260_303, numRuns: 300 });
});
