// A silo that the crash suite drives over IPC, and kills.
import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, Grain, startSilo } from 'millrace';
import { buildBackend } from './backend.mjs';

const { backend, attempts = 1, dieAt, holdAt = Number.POSITIVE_INFINITY } = JSON.parse(process.argv[2]);
const Numbers = defineStream('numbers');
const Relayed = defineStream('relayed');
const Chores = defineStream('chores');

let releaseChores;
const choresReleased = new Promise((resolve) => {
  releaseChores = resolve;
});

class Keeper extends Grain {
  #seen = this.state('seen', () => []);

  keep(n) {
    this.#seen.update((seen) => seen.push(n));
  }

  seen() {
    return this.#seen.value;
  }
}

class Relay extends Keeper {
  static type = 'relay';
  static implicit = [Numbers];

  onActivate() {
    this.observe(Numbers, (n) => this.pass(n));
  }

  async pass(n) {
    this.keep(n);
    await this.stream(Relayed, this.key).next(n);
  }
}

class Receiver extends Keeper {
  static type = 'receiver';
  static implicit = [Relayed];

  onActivate() {
    this.observe(Relayed, (n) => this.keep(n));
  }
}

class Clerk extends Keeper {
  static type = 'clerk';
}

/** It stores nothing, so no cursor can hide a repeat, and its call has to work while the silo stops. */
class Worker extends Grain {
  static type = 'worker';
  static implicit = [Chores];

  onActivate() {
    this.observe(Chores, async (n) => {
      if (n >= holdAt) {
        process.send({ held: this.key });
        await choresReleased;
        await delay(5);
      }
      await this.grain(Clerk, this.key).keep(n);
    });
  }
}

function withDeath(provider) {
  const createLog = (context) => {
    const log = provider.createLog(context);
    const append = log.append.bind(log);
    log.append = async (...args) => {
      if (dieAt === 'after sending') await append(...args);
      process.kill(process.pid, 'SIGKILL');
    };
    return log;
  };
  return dieAt === undefined ? provider : { ...provider, createLog };
}

const { store, provider } = await buildBackend(backend);
const silo = await startSilo({
  grains: [Relay, Receiver, Worker, Clerk],
  store,
  providers: { default: withDeath(provider) },
  retry: { attempts },
});

const range = (from, length) => Array.from({ length }, (_, index) => from + index);

const commands = {
  /** Publishes each key's numbers from `next[key]` up to `until`. The ids make it safe to go over unacknowledged ones. */
  async flood(next, until, batchSize) {
    const publish = async ([key, first]) => {
      for (let from = first; from < until; from += batchSize) {
        await silo.stream(Numbers, key).nextBatch(range(from, batchSize), { id: `from-${from}` });
        process.send({ key, acknowledged: from + batchSize });
      }
    };
    await Promise.all(Object.entries(next).map(publish));
  },
  chores: (keys, count) => Promise.all(keys.map((key) => silo.stream(Chores, key).nextBatch(range(0, count)))),
  pass: (key, n) => silo.grain(Relay, key).pass(n),
  drain: () => silo.drain(),
  seen: (type, keys) => Promise.all(keys.map((key) => silo.grain(type, key).seen())),
  letters: () => silo.deadLetters.list(),
  async rewind(key) {
    const items = [];
    await silo.stream(Relayed, key).subscribe((n) => items.push(n), { from: 'earliest' });
    await silo.drain();
    return items;
  },
};

process.on('message', ({ command, args }) =>
  commands[command](...args).then(
    (result) => process.send({ command, result }),
    (error) => process.send({ command, error: error.stack }),
  ),
);
// Nothing calls process.exit, so the exit code also shows that a stopped silo leaves nothing running.
process.once('SIGTERM', async () => {
  const stopped = silo.stop();
  releaseChores();
  await stopped;
  process.disconnect();
});
process.once('disconnect', () => silo.stop({ timeoutMs: 0 }));
process.send({ command: 'start' });
