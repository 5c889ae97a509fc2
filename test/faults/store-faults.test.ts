import { setImmediate as nextTick } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failAfter, failBefore, gate, heldBy, touchesGrain } from '../support/faulty-store.ts';
import { Counter, Keeper, keeperOf, Numbers, Receiver, Relay, startRig, stores, upTo } from './support.ts';

class Clerk extends Keeper {
  static type = 'clerk';
}

const codeOf = (promise) =>
  promise.then(
    () => 'done',
    (error) => error.code,
  );

describe.each(stores)('a failing %s store', (_, newStore) => {
  test.each([
    ['is down', ['read', 'write', 'scan', 'due', 'append', 'log.read', 'bounds']],
    ['is full', ['write', 'append']],
  ])('refuses publishes, loses nothing and dead-letters nothing while it %s', async (_state, operations) => {
    const outageBegun = gate();
    const Caller = keeperOf('caller', Numbers, async (grain, n) => {
      await outageBegun.opened;
      await grain.grain(Clerk, 'k').keep(n);
    });
    const rig = await startRig(newStore(), { grains: [Relay, Receiver, Caller, Clerk], retry: { attempts: 1 } });
    const stream = rig.silo.stream(Numbers, 'k');
    await stream.nextBatch(upTo(50));
    const outage = rig.faults.inject(operations, failBefore);
    outageBegun.open();

    expect(await codeOf(stream.next('refused'))).toBe('LOG_UNAVAILABLE');
    expect(await codeOf(rig.silo.grain(Clerk, 'other').keep(1))).toBe('STORE_UNAVAILABLE');
    await expect.poll(() => outage.hits).toBeGreaterThan(12);
    outage.lift();
    await stream.next(50);

    for (const type of [Relay, Receiver, Caller]) expect(await rig.settled(type, 'k')).toEqual(upTo(51));
    expect(await rig.silo.deadLetters.list()).toEqual([]);
    expect(rig.logger.lines.map(({ message }) => message)).toEqual(
      expect.arrayContaining(['The store is failing. The silo keeps trying.', 'The store works again.']),
    );
  });

  test("dead-letters nothing when a handler's call times out because the store hangs", async () => {
    let runs = 0;
    const Caller = keeperOf('caller', Numbers, (grain, n) => {
      runs++;
      return grain.grain(Clerk, 'k').keep(n);
    });
    const rig = await startRig(newStore(), { grains: [Caller, Clerk], retry: { attempts: 1 }, callTimeoutMs: 200 });
    const hang = gate();
    const write = rig.faults.inject('write', heldBy(hang), { when: touchesGrain('clerk') });
    void codeOf(rig.silo.grain(Clerk, 'k').keep(0));
    await expect.poll(() => write.hits).toBe(1);
    await rig.silo.stream(Numbers, 'k').next(1);
    await expect.poll(() => runs).toBeGreaterThan(2);
    await rig.crash();
    hang.open();
    await rig.start({ callTimeoutMs: 30_000 });

    expect(await rig.settled(Caller, 'k')).toEqual([1]);
    expect(await rig.silo.deadLetters.list()).toEqual([]);
  });

  test('shows no caller a change whose write then fails', async () => {
    let reads = 0;
    class Account extends Keeper {
      static type = 'account';
      peek() {
        reads++;
        return this.seen();
      }
      complain() {
        reads++;
        throw new Error(`It holds ${this.seen()}.`);
      }
    }
    const rig = await startRig(newStore(), { grains: [Account] });
    const account = rig.silo.grain(Account, 'k');
    await account.keep('kept');
    const doom = gate();
    const write = rig.faults.inject('write', heldBy(doom, failBefore), { when: touchesGrain('account'), times: 1 });
    const calls = [codeOf(account.keep('lost'))];
    await expect.poll(() => write.hits).toBe(1);
    calls.push(...[account.peek(), account.complain(), account.keep('also lost'), account.peek()].map(codeOf));
    await expect.poll(() => reads).toBe(3);
    doom.open();

    expect(await Promise.all(calls)).toEqual(Array(5).fill('STORE_UNAVAILABLE'));
    expect(await account.seen()).toEqual(['kept']);
  });

  test('does not pass an event, or send what it published, before its write is confirmed', async () => {
    const rig = await startRig(newStore(), { grains: [Relay, Receiver] });
    const hang = gate();
    // Only the grain's own write is lost, so that checkpoints go on being stored.
    const write = rig.faults.inject('write', heldBy(hang), { when: touchesGrain('relay'), times: 1 });
    await rig.silo.stream(Numbers, 'k').next(1);
    await expect.poll(() => write.hits).toBe(1);
    await rig.silo.stream(Numbers, 'other').next(2);
    await expect.poll(() => rig.silo.grain(Receiver, 'other').seen()).toEqual([2]);

    expect(await rig.silo.grain(Receiver, 'k').seen()).toEqual([]);
    expect((await rig.silo.status()).providers.default.lag).toBe(3);
    await rig.crash();
    hang.open();
    await rig.start();
    expect(await rig.settled(Receiver, 'k')).toEqual([1]);
  });

  test('counts events once when every other write lands but is reported as failed', async () => {
    const rig = await startRig(newStore(), { grains: [Relay, Receiver], retry: { attempts: 1 } });
    let writes = 0;
    const fault = rig.faults.inject('write', failAfter, { when: () => writes++ % 2 === 0, times: 8 });
    let total = 0;
    for (; fault.hits < 8; await nextTick()) await rig.silo.stream(Numbers, 'k').next(total++);

    expect(await rig.settled(Relay, 'k')).toEqual(upTo(total));
    expect(await rig.settled(Receiver, 'k')).toEqual(upTo(total));
    expect(await rig.silo.deadLetters.list()).toEqual([]);
  });

  test("sends a call's publish when its write lands but is reported as failed, with no further call", async () => {
    const rig = await startRig(newStore(), { grains: [Relay, Receiver] });
    await rig.silo.drain();
    rig.faults.inject('write', failAfter, { when: touchesGrain('relay'), times: 1 });

    expect(await codeOf(rig.silo.grain(Relay, 'k').handle(1))).toBe('STORE_UNAVAILABLE');
    expect(await rig.settled(Receiver, 'k')).toEqual([1]);
  });

  test("sends a call's publish when its write lands after the grain was read again, though it stays active", async () => {
    vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] });
    onTestFinished(() => void vi.useRealTimers());
    const rig = await startRig(newStore(), { grains: [Relay, Receiver] });
    let land = null;
    const landLater = (proceed) => {
      land = proceed;
      return failBefore();
    };
    rig.faults.inject('write', landLater, { when: touchesGrain('relay'), times: 1 });
    expect(await codeOf(rig.silo.grain(Relay, 'k').handle(1))).toBe('STORE_UNAVAILABLE');
    expect(await rig.settled(Relay, 'k')).toEqual([]);

    await land();
    vi.advanceTimersByTime(60_000);
    expect(await rig.settled(Receiver, 'k')).toEqual([1]);
    expect(await rig.settled(Relay, 'k')).toEqual([1]);
  });

  test('counts an event once when a crash leaves the checkpoint behind it', async () => {
    const rig = await startRig(newStore(), { grains: [Counter] });
    const withoutCheckpoints = async (_proceed, { args: [writes], proceedWith }) => {
      await proceedWith([writes.filter(({ key }) => !key.startsWith('checkpoint/'))]);
      return failBefore();
    };
    const when = ({ args: [writes] }) => writes.some(({ key }) => key.startsWith('checkpoint/'));
    const fault = rig.faults.inject('write', withoutCheckpoints, { when });
    await rig.silo.stream(Numbers, 'k').nextBatch(upTo(5));
    await expect.poll(() => rig.silo.grain(Counter, 'k').seen()).toEqual(upTo(5));
    await rig.crash();
    fault.lift();
    await rig.start();

    expect(await rig.settled(Counter, 'k')).toEqual(upTo(5));
  });
});

test('stop ends although the store hangs, fails what waits, and leaves the work for the next start', async () => {
  const rig = await startRig(stores[0][1](), { grains: [Relay, Receiver], retry: { attempts: 1 } });
  const hang = rig.faults.inject(['write', 'scan', 'due'], heldBy(gate()));
  await rig.silo.stream(Numbers, 'k').nextBatch(upTo(5));
  const waits = [rig.silo.grain(Relay, 'called').handle(1), rig.silo.drain()].map(codeOf);
  await expect.poll(() => hang.hits).toBeGreaterThan(0);
  await rig.silo.stop({ timeoutMs: 20 });

  expect(await Promise.all(waits)).toEqual(['SILO_STOPPED', 'SILO_STOPPED']);
  expect(rig.logger.lines.map(({ message }) => message).join()).toContain('could not stop cleanly');
  hang.lift();
  await rig.start();
  expect(await rig.settled(Receiver, 'k')).toEqual(upTo(5));
  expect(await rig.silo.deadLetters.list()).toEqual([]);
});
