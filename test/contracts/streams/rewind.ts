import { defineStream } from 'millrace';
import { expect, test } from 'vitest';
import { coded, Events, Listener, range } from './harness.ts';

/** A time that is later than all that has been published, and no later than what comes next. */
async function boundary() {
  const now = Date.now();
  await expect.poll(() => Date.now()).toBeGreaterThan(now);
  return new Date(now + 1);
}

function refusals(start) {
  test('every form of it is refused, with the reason', async () => {
    const app = await start();
    const refusal = coded('NOT_SUPPORTED', 'simple provider');
    const token = await app.stream().next(0);
    const { handle } = await app.collect({ from: 'latest' });
    await app.grain('a').subscribe('k');
    for (const to of [{ from: 'earliest' }, { from: new Date() }, { from: token }, { after: token }, { last: 1 }]) {
      await expect(app.collect(to)).rejects.toEqual(refusal);
      await expect(app.stream().events(to).next()).rejects.toEqual(refusal);
      await expect(app.grain('b').subscribe('k', to)).rejects.toEqual(refusal);
      await expect(app.grain('a').rewind(to)).rejects.toEqual(refusal);
      await expect(handle.rewind(to)).rejects.toEqual(refusal);
    }
    class Historian extends Listener {
      static type = 'historian';
      static implicit = [{ stream: Events, from: 'earliest' }];
    }
    await expect(app.restart({ grains: [Historian] })).rejects.toEqual(refusal);
  });
}

export function rewind({ start, durable }) {
  if (!durable) return refusals(start);

  test('each form begins at its boundary after a restart, and meets the live feed with no gap or repeat', async () => {
    const app = await start({ bufferSize: 64 });
    const tokens = await app.stream().nextBatch(range(300));
    await app.stream('k', defineStream('noise')).nextBatch(range(1200));
    const time = await boundary();
    await app.stream().nextBatch(range(100, 300));
    await app.restart();

    let [published, joining] = [400, true];
    const publisher = (async () => {
      for (; joining; published += 5) await app.stream().nextBatch(range(5, published));
    })();
    const forms = [
      [{ from: 'earliest' }, 0],
      [{ from: tokens[150] }, 150],
      [{ after: tokens[150] }, 151],
      [{ from: time }, 300],
    ];
    const outside = await Promise.all(forms.map(([to]) => app.collect(to)));
    await Promise.all(forms.map(([to, first]) => app.grain(first).subscribe('k', to)));
    await expect.poll(() => outside.every(({ items }) => items.at(-1) > 420)).toBe(true);
    joining = false;
    await publisher;
    await app.stream().next(published++);

    for (const [index, [, first]] of forms.entries()) {
      expect(await app.items(first)).toEqual(range(published - first, first));
      expect(outside[index].items).toEqual(range(published - first, first));
    }
    expect(outside[0].events.slice(0, 300).map(({ token }) => token)).toEqual(tokens);
  });

  test("last gives a stream's latest items, however far back they lie, and then the live feed", async () => {
    const app = await start();
    const noise = () => app.stream('k', defineStream('noise')).nextBatch(range(1500));
    await app.stream().nextBatch([0, 1, 2]);
    await noise();
    await app.stream().nextBatch([3, 4]);
    await app.stream().complete();
    await noise();
    const counts = [0, 1, 3, 5, 99];
    const outside = await Promise.all(counts.map((last) => app.collect({ last })));
    const empty = await app.collect({ last: 3 }, app.stream('empty'));
    await app.grain('a').subscribe('k', { last: 3 });
    await app.stream().next(5);

    expect(await app.items('a')).toEqual([2, 3, 4, 'complete', 5]);
    expect(outside.map(({ items }) => items)).toEqual([[5], [4, 5], [2, 3, 4, 5], range(6), range(6)]);
    expect(empty.items).toEqual([]);
  });

  test('a grain, an administrator and outside code can each move a subscription back', async () => {
    const app = await start();
    await app.grain('own').subscribe('k');
    const administered = await app.silo.subscriptions.add(app.grain('administered'), Events, 'k');
    const outside = await app.collect({ name: 'outside' });
    const tokens = await app.stream().nextBatch([0, 1, 2]);
    await app.silo.drain();

    await app.grain('own').rewind({ from: tokens[1] });
    await administered.rewind({ from: 'earliest' });
    await outside.handle.rewind({ after: tokens[1] });
    await app.silo.drain();
    expect(outside.items).toEqual([0, 1, 2, 2]);
    await app.restart();
    await app.stream().next(3);
    const resumed = await app.collect({ name: 'outside', from: 'earliest' });

    expect(await app.items('own')).toEqual([0, 1, 2, 1, 2, 3]);
    expect(await app.items('administered')).toEqual([0, 1, 2, 0, 1, 2, 3]);
    expect(resumed.items).toEqual([3]);
    expect(await app.grain('own').subscriptions()).toHaveLength(1);
  });

  test('a token that is garbled, or from another stream or log, is refused with the cause', async () => {
    const [app, other] = [await start(), await start()];
    const token = await app.stream().next(0);
    const cases = [
      [token.slice(0, -1), 'garbled'],
      [`${token.slice(0, 20)}v${token.slice(21)}`, 'garbled'],
      [await app.stream('another').next(0), 'another stream'],
      [await app.stream('k', defineStream('another')).next(0), 'another stream'],
      [await other.stream().next(0), 'another log'],
    ];
    for (const [bad, cause] of cases) {
      await expect(app.collect({ from: bad })).rejects.toEqual(coded('INVALID_TOKEN', cause));
      await expect(app.grain('a').subscribe('k', { after: bad })).rejects.toEqual(coded('INVALID_TOKEN', cause));
    }
    expect(await app.grain('a').subscriptions()).toEqual([]);
  });

  test('a position that retention has passed is an error or a dead letter, and never a quiet jump', async () => {
    const app = await start();
    const time = new Date();
    await (await app.collect({ name: 'away' })).handle.close();
    const tokens = await app.stream().nextBatch([0, 1, 2]);
    await app.silo.drain();
    await app.dropHistory();
    await boundary();
    await app.stream().next(3);

    for (const to of [{ from: tokens[2] }, { after: tokens[0] }, { from: time }]) {
      await expect(app.collect(to)).rejects.toEqual(coded('TOKEN_EXPIRED', 'retention'));
    }
    const reachable = [{ after: tokens[2] }, { from: 'earliest' }, { last: 9 }, { name: 'away' }];
    const outside = await Promise.all(reachable.map((to) => app.collect(to)));
    await app.silo.drain();
    expect(outside.map(({ items }) => items)).toEqual([[3], [3], [3], [3]]);
    expect(await app.silo.deadLetters.list()).toMatchObject([
      { subscriber: { subscription: 'away' }, error: coded('EVENTS_LOST', 'offsets 0 to 2') },
    ]);
  });
}
