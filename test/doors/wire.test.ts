import { connect, defineStream, match } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { Handshake } from '../../core/wire/handshake.ts';
import { frame, stranger } from '../core/wire/raw.ts';
import { range, SECRET, smallSilo } from './support.ts';

const [Counted, Plain] = ['counted', 'plain'].map((name) => defineStream(name));
const outcomes = async (promises) =>
  new Set((await Promise.allSettled(promises)).map(({ reason }) => reason?.code ?? 'done'));

test('what a client sends is weighed before it is decoded, alone and together', async () => {
  const silo = await smallSilo();
  const client = await connect({ seeds: [silo.cluster], secret: SECRET });
  onTestFinished(() => client.close());
  const objects = (length) => Array.from({ length }, () => ({}));
  const tooLarge = /TOO_LARGE.*once decoded.*heap/;
  await expect(client.grain('tally', 'a').hold(objects(600_000))).rejects.toThrow(tooLarge);
  await expect(client.stream(Counted, 'a').next(objects(600_000))).rejects.toThrow(tooLarge);
  await expect(client.stream(Counted, 'a').nextBatch(range(500_000))).rejects.toThrow(tooLarge);

  const some = objects(100_000);
  const calls = range(60).map((key) => client.grain('tally', key).hold(some));
  await expect(Promise.race(calls)).rejects.toThrow(/OVERLOADED.*open requests/);
  await silo.post('/grains/tally/opener/open');
  expect(await outcomes(calls)).toEqual(new Set(['done', 'OVERLOADED']));
  expect(await client.grain('tally', 'a').hold(some)).toBe(100_000);

  const filter = match({ a: { $in: range(10_000).map(String) } });
  const subscribe = () => client.stream(Plain, 'a').subscribe(() => {}, { filter });
  const subscriptions = range(30).map(subscribe);
  expect(await outcomes(subscriptions)).toEqual(new Set(['done', 'OVERLOADED']));
  await (await subscriptions[0]).close();
  await subscribe();

  // A list of fifteen million empty maps, in place of a message.
  const { socket, closed } = await stranger({ address: silo.cluster });
  await new Handshake(socket).dial({ secret: SECRET }, 'silo');
  socket.resume().write(frame(Buffer.concat([Buffer.from('dd00e4e1c0', 'hex'), Buffer.alloc(15e6, 0x80)])));
  await closed;
  await silo.expectServing();
  expect(await silo.count('a')).toBe(0);
});
