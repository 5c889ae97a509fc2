// What `init` writes. The files end in .mjs, so that they run whatever an existing package.json says.

const app = `import { defineStream, Grain } from 'millrace';

export const Readings = defineStream('readings');

export class Device extends Grain {
  static type = 'device';
  static implicit = [Readings]; // an event on readings/k wakes device/k

  #state = this.state('device', () => ({ count: 0, hottest: null, limit: 150 }));

  onActivate() {
    this.observe(Readings, (reading) => this.#record(reading));
  }

  // An event whose handler throws is tried again, and then kept as a dead letter.
  #record({ celsius }) {
    const { limit } = this.#state.value;
    if (typeof celsius !== 'number') throw new Error('A reading needs a number in celsius.');
    if (celsius > limit) throw new Error(\`\${celsius} is over the limit of \${limit}.\`);
    this.#state.update((state) => {
      state.count++;
      state.hottest = Math.max(state.hottest ?? celsius, celsius);
    });
  }

  stats() {
    return this.#state.value;
  }

  setLimit(limit) {
    if (typeof limit !== 'number') throw new Error('The limit must be a number.');
    this.#state.update((state) => {
      state.limit = limit;
    });
  }
}

// What "millrace run" hosts. The gateway serves only what is listed here.
export default {
  grains: [Device],
  gateway: {
    streams: [{ stream: Readings, publish: true, subscribe: true }],
    grains: [{ grain: Device, methods: ['stats'] }],
  },
};
`;

const test = `import assert from 'node:assert/strict';
import { test } from 'node:test';
import { memoryStore, startSilo } from 'millrace';
import app, { Device, Readings } from './app.mjs';

test('a device counts its readings, and sets aside one that is over its limit', async (t) => {
  const silo = await startSilo({ grains: app.grains, store: memoryStore(), retry: { attempts: 1 } });
  t.after(() => silo.stop());

  await silo.stream(Readings, 'boiler-1').nextBatch([{ celsius: 93 }, { celsius: 900 }, { celsius: 71 }]);
  await silo.drain();

  assert.deepEqual(await silo.grain(Device, 'boiler-1').stats(), { count: 2, hottest: 93, limit: 150 });
  const letters = await silo.deadLetters.list();
  assert.deepEqual(letters.map((letter) => letter.item), [{ celsius: 900 }]);
});
`;

export const CONFIG = `{
  "log": { "level": "info" },
  "gateway": { "port": 8080 },
  "retry": { "attempts": 3, "delayMs": 50 }
}
`;

export const PROJECT: Readonly<Record<string, string>> = {
  'app.mjs': app,
  'app.test.mjs': test,
  'millrace.json': CONFIG,
};
