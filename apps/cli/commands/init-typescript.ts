// What `init --typescript` writes. It has no top-level await, so that it runs whatever an existing package.json says.
import { CONFIG } from './init-project.ts';

const app = `import { defineStream, Grain, type SiloOptions } from 'millrace';
import type { GatewayOptions } from 'millrace/gateway';

export interface Reading {
  celsius: number;
}

export interface Stats {
  count: number;
  hottest: number | null;
  limit: number;
}

export const Readings = defineStream<Reading>('readings');

export class Device extends Grain {
  static readonly type = 'device';
  static readonly implicit = [Readings]; // an event on readings/k wakes device/k

  readonly #state = this.state<Stats>('device', () => ({ count: 0, hottest: null, limit: 150 }));

  override onActivate(): void {
    this.observe(Readings, (reading) => this.#record(reading));
  }

  // An event whose handler throws is tried again, and then kept as a dead letter.
  // Types do not check what comes over HTTP. A schema in defineStream would.
  #record({ celsius }: Reading): void {
    const { limit } = this.#state.value;
    if (typeof celsius !== 'number') throw new Error('A reading needs a number in celsius.');
    if (celsius > limit) throw new Error(\`\${celsius} is over the limit of \${limit}.\`);
    this.#state.update((state) => {
      state.count++;
      state.hottest = Math.max(state.hottest ?? celsius, celsius);
    });
  }

  stats(): Stats {
    return this.#state.value;
  }

  setLimit(limit: number): void {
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
} satisfies SiloOptions & { gateway: GatewayOptions };
`;

const test = `import assert from 'node:assert/strict';
import { test } from 'node:test';
import { memoryStore, startSilo } from 'millrace';
import { Device, Readings } from './app.ts';

test('a device counts its readings, and sets aside one that is over its limit', async (t) => {
  const silo = await startSilo({ grains: [Device], store: memoryStore(), retry: { attempts: 1 } });
  t.after(() => silo.stop());

  await silo.stream(Readings, 'boiler-1').nextBatch([{ celsius: 93 }, { celsius: 900 }, { celsius: 71 }]);
  await silo.drain();

  assert.deepEqual(await silo.grain(Device, 'boiler-1').stats(), { count: 2, hottest: 93, limit: 150 });
  const letters = await silo.deadLetters.list();
  assert.deepEqual(letters.map((letter) => letter.item), [{ celsius: 900 }]);
});
`;

const tsconfig = `{
  "compilerOptions": {
    "target": "ES2023",
    "module": "NodeNext",
    "types": ["node"],
    "strict": true,
    "noImplicitOverride": true,
    "noUncheckedIndexedAccess": true,
    "allowImportingTsExtensions": true,
    "noEmit": true,
    "skipLibCheck": true
  }
}
`;

export const TYPESCRIPT_PROJECT: Readonly<Record<string, string>> = {
  'app.ts': app,
  'app.test.ts': test,
  'millrace.json': CONFIG.replace('{\n', '{\n  "app": "app.ts",\n'),
  'tsconfig.json': tsconfig,
};

/** tsx runs the project on a Node that cannot run TypeScript by itself. */
export const TYPESCRIPT_TOOLS: Readonly<Record<string, string>> = { '@types/node': '20', tsx: '4', typescript: '7' };
