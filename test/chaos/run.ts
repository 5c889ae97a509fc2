import { setTimeout as delay } from 'node:timers/promises';
import { kafkaAndMongo } from '../servers/cluster/support/backends.ts';
import { Load } from '../servers/cluster/support/load.ts';
import { createRig } from '../servers/cluster/support/rig.ts';
import { startKafka } from '../servers/support/kafka.ts';
import { privateMongoServer } from '../servers/support/mongodb.ts';
import { planRounds } from './faults.ts';

const MAX_PRINTED = 20;
const LOG_LINES = 60;
const START_ATTEMPTS = 3;
const LULL_MS = 1500;
const OPENING_ROUNDS = 2;

const inSeconds = (ms) => `${(ms / 1000).toFixed(1)} s`;
const row = (at, calls, events, whole, faults) =>
  console.log(`${at.padStart(8)}${calls.padStart(14)}${events.padStart(15)}${whole.padStart(13)}  ${faults}`);

/** A start that another fault makes fail is tried again, as a supervisor would. */
function supervised(silo) {
  const start = (attempts = START_ATTEMPTS) =>
    silo.start().catch((error) => {
      if (attempts === 1 || !/_UNAVAILABLE$/.test(error.code)) throw error;
      return start(attempts - 1);
    });
  return {
    links: silo.links,
    signal: (name) => silo.signal(name),
    kill: () => silo.kill(),
    stop: () => silo.stop(),
    freezeInHandler: () => silo.freezeInHandler(),
    start,
  };
}

async function inflict(rig, load, targets, { seconds, seed }) {
  const began = performance.now();
  await load.flowing();
  row('at', 'calls paused', 'events paused', 'whole after', 'faults');
  const names = rig.silos.map(({ name }) => name);
  let rounds = 0;
  for (const { faults, lull } of planRounds(seed, names)) {
    const at = performance.now() - began;
    const text = faults.map(({ name, target, holdMs }) => `${name} (${target}, ${inSeconds(holdMs)})`).join(' and ');
    const hold = async (holdMs) => {
      await delay(holdMs);
      if (!lull) return;
      load.rest();
      await delay(LULL_MS);
    };
    load.takePausesMs();
    try {
      await Promise.all(faults.map(({ run, target, holdMs }) => run(targets[target], () => hold(holdMs))));
      const mended = performance.now();
      await rig.formed(rig.silos);
      load.resume();
      await load.flowing();
      const { calls, events } = load.takePausesMs();
      row(
        inSeconds(at),
        inSeconds(calls),
        inSeconds(events),
        inSeconds(performance.now() - mended),
        lull ? `${text}, then a lull` : text,
      );
    } catch (cause) {
      throw new Error(`the cluster did not recover from ${text}: ${cause.message}`, { cause });
    }
    if (++rounds >= OPENING_ROUNDS && performance.now() - began >= seconds * 1000) return;
  }
}

function report(rig, load, violations) {
  const { events, calls } = load.totals;
  const failures = new Map();
  for (const { what, code } of load.failures)
    failures.set(`${what} ${code}`, (failures.get(`${what} ${code}`) ?? 0) + 1);
  console.log(`\nAcknowledged: ${events} events and ${calls} calls.`);
  console.log(`Failed: ${[...failures].map(([kind, count]) => `${count} ${kind}`).join(', ') || 'nothing'}.`);
  if (violations.length === 0) {
    console.log('PASSED: every event counted once and in order in both stages, and the calls formed one history.');
    return;
  }
  console.log(`\nThe silos' last words:\n${rig.log().slice(-LOG_LINES).join('\n')}`);
  console.log(`\nFAILED, with ${violations.length} violations:`);
  for (const violation of violations.slice(0, MAX_PRINTED)) console.log(`- ${violation}`);
}

/** Gives whether the run found no violation. */
export async function runChaos(options) {
  console.log(`Three silos on Kafka and MongoDB, for ${options.seconds} s, with seed ${options.seed}.`);
  console.log(
    'A pause is the longest that any grain or key stood still, lulls aside. "Whole" counts from the mending.\n',
  );
  const opened = [];
  try {
    const mongo = await privateMongoServer();
    opened.push(mongo.stop);
    const kafka = await startKafka();
    opened.push(kafka.stop);
    const rig = await createRig(kafkaAndMongo(kafka, mongo));
    opened.push(rig.close);
    // A frozen silo would not notice that its parent has gone.
    process.on('exit', () => rig.silos.map((silo) => silo.signal('SIGKILL')));
    await rig.start();
    const load = await Load.start(rig, { keys: 48 });
    opened.push(() => load.abandon());

    const targets = {
      ...Object.fromEntries(rig.silos.map((silo) => [silo.name, supervised(silo)])),
      MongoDB: mongo,
      Kafka: { kill: kafka.kill, start: kafka.restart },
    };
    const violations = await inflict(rig, load, targets, options)
      .then(() => load.finish())
      .catch((error) => [error.message]);
    report(rig, load, violations);
    return violations.length === 0;
  } finally {
    for (const close of opened.reverse()) await close();
  }
}
