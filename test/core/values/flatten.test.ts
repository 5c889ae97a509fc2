import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { flatten } from '../../../core/values/flatten.ts';

test('a Protobuf message gains its defaults, but not the members of a oneof that are not set', () => {
  const source =
    'syntax = "proto3"; message Payment { int32 cents = 1; oneof by { string card = 2; string iban = 3; } }';
  const Payment = protobuf.parse(source).root.lookupType('Payment');
  const message = Payment.decode(Payment.encode({ card: '42' }).finish());

  expect(flatten(message, { nameOf: () => undefined })).toEqual({ cents: 0, card: '42' });
});
