// What the application did before its data was frozen. carry-on.ts says what must follow from it.
import assert from 'node:assert/strict';
import { setTimeout as delay } from 'node:timers/promises';
import { match, startSilo } from 'millrace';
import { failBefore, faultyStore } from '../support/faulty-store.ts';
import { application, HOUR_MS, LONG_ID, LONG_KEY, Noise, Readings, Samples, sample, WRITTEN_AT } from './app.ts';

export async function until(condition) {
  for (const deadline = performance.now() + 60_000; !(await condition()); await delay(10))
    assert.ok(performance.now() < deadline, `This never came true: ${condition}`);
}

const hasSeen = (grain, line) => until(async () => (await grain.seen()).some((each) => each.endsWith(line)));

/** Subscriptions of each kind, dead letters and reminders, and a stop that leaves one grain marked as lagging. */
async function firstRun(silo, noise, stuck) {
  const a = silo.stream(Readings, 'a');
  const watcher = silo.grain('watcher', 'w');
  await silo.grain('vault', LONG_KEY).put(sample(silo));
  await silo.stream(Samples, 'all').next(sample(silo));
  await silo.grain('courier', 'c').watch('gone', { name: 'gone' });
  await silo.grain('courier', 'c').watch('post', { name: 'post' });
  await silo.stream(Readings, 'post').next({ n: 20, refusedBy: 'c' });

  const first = await a.next({ n: 1 }, { id: 'first' });
  await watcher.watch('a', { name: 'all' });
  await watcher.watch('a', { name: 'hot', filter: match({ hot: true }), from: 'earliest' });
  await watcher.watch('a', { name: 'even', filter: { name: 'multiple', data: { of: 2n } } });
  const audit = await a.subscribe(() => {}, { name: 'audit', from: 'earliest', filter: match({ n: { $ne: 5 } }) });
  await silo.stream(Noise, 'a').nextBatch(Array.from({ length: noise }, () => 0));
  const [second] = await a.nextBatch(
    [
      { n: 2, hot: true },
      { n: 3, refusedBy: 'a' },
    ],
    { id: LONG_ID },
  );
  await silo.drain();
  await audit.close();

  await silo.stream(Readings, 'marks').error(new Error('broken'));
  await silo.stream(Readings, 'marks').complete();
  await silo.grain('watcher', 'sleeper').remind('once', { delayMs: HOUR_MS });
  await silo.grain('watcher', 'ticker').remind('hourly', { intervalMs: HOUR_MS });
  await silo.grain('watcher', 'ticker').remind('later', { delayMs: 1000 * HOUR_MS });
  await silo.drain();

  await silo.stream(Readings, 'slow').next({ n: 10, hangs: true });
  await until(stuck);
  await silo.stop({ timeoutMs: 100 });
  return { first, second };
}

/** It ends in a crash, with the checkpoints behind the cursors, and every kind of effect in an outbox. */
async function secondRun(silo, log) {
  const courier = silo.grain('courier', 'c');
  await silo.stream(Readings, 'a').next({ n: 4, hot: true }, { context: { tenant: 'acme' } });
  for (const line of ['all 4 acme', 'hot 4 acme', 'even 4 acme']) await hasSeen(silo.grain('watcher', 'w'), line);
  await hasSeen(silo.grain('meter', 'a'), '4 acme');
  await hasSeen(silo.grain('alarm', 'all'), '4 acme');

  // The first receipt reaches the log, and the courier never learns so. All that follows waits behind it.
  log.receipts = 'land';
  await courier.send(1);
  await hasSeen(silo.grain('clerk', 'office'), ' 1');
  await courier.send(2);
  await courier.drop('gone');
  await courier.watch('a', { name: 'late', from: 'earliest', filter: match({ hot: true }) });
  const letter = (await silo.deadLetters.list()).find(({ subscriber }) => subscriber.type === 'courier');
  await silo.deadLetters.discard(letter.id);
  const { unsent } = await silo.diagnostics.inspect(courier);
  // A receipt that fails takes along what is queued behind it.
  const post = () => silo.stream(Readings, 'post').next({ n: 21, refusedBy: 'c' }, { id: 'post' }).catch(Boolean);
  await until(async () => (await post()) !== true);
  await until(async () => (await silo.diagnostics.inspect(courier)).unsent > unsent);
  // A call's reply waits for the grain's earlier writes.
  await courier.seen();
}

/** The provider, with a log that can be made to fail the courier's receipts. */
function withFaults(provider, faults) {
  const createLog = (context) => {
    const log = provider.createLog(context);
    const append = log.append.bind(log);
    log.append = async (partition, entries) => {
      if (!entries.some(({ namespace }) => namespace === 'receipts')) return append(partition, entries);
      if (faults.receipts === 'land') await append(partition, entries);
      faults.receipts = 'fail';
      return failBefore();
    };
    return log;
  };
  return { ...provider, createLog };
}

/** Gives what the readers need to know. `noise` events lie between the first and the second on `readings/a`. */
export async function writeHistory({ store, provider, noise = 3 }) {
  let hung = false;
  const trouble = (key, { refusedBy, hangs }) => {
    if (refusedBy === key) throw Object.assign(new RangeError('It is out of range.'), { code: 'RANGE' });
    if (hangs) return new Promise(() => (hung = true));
  };
  const options = { now: WRITTEN_AT, trouble };
  const first = await startSilo(application({ ...options, store: store(), provider: provider() }));
  const tokens = await firstRun(first, noise, () => hung);

  const faults = faultyStore(store());
  const log = {};
  const second = await startSilo(
    application({ ...options, store: faults.connect(), provider: withFaults(provider(), log) }),
  );
  const isCheckpoint = ({ key }) => key.startsWith('checkpoint/');
  faults.inject('write', async (_proceed, { args: [writes], proceedWith }) => {
    const others = writes.filter((write) => !isCheckpoint(write));
    const applied = others.length === 0 ? [] : await proceedWith([others]);
    return writes.map((write) => isCheckpoint(write) || applied.shift());
  });
  await secondRun(second, log);
  await faults.cutOff();
  await second.stop({ timeoutMs: 0 });
  return { tokens };
}
