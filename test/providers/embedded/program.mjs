// Uses an embedded store as it is told on standard input, and answers each command with a line.
import { createInterface } from 'node:readline';
import { embeddedStore } from '../../../dist/providers/embedded/embedded-store.js';

const [dataDir, serviceId] = process.argv.slice(2);
const store = embeddedStore({ dataDir });
let log;
const entry = (text, bytes) => ({
  namespace: 'ns',
  key: 'k',
  kind: 'item',
  id: text,
  payload: Buffer.alloc(bytes, text),
});

const commands = {
  async open(mode, maxBytes = Infinity) {
    await store.open({ serviceId, logger: console, shared: mode === 'shared' });
    log = store.log('events', { partitions: 1, retention: { maxAgeMs: Infinity, maxBytes: Number(maxBytes) } });
    await log.open();
  },
  append: (text, bytes = 1) => log.append(0, [entry(text, Number(bytes))]),
  write: (key, bytes = 1) => store.write([{ key, version: 0, fence: 0, value: Buffer.alloc(Number(bytes)) }]),
  read: async (key) => (await store.read([key]))[0]?.version ?? 0,
  /** Appends numbered entries and counts in a record, until it is killed. */
  async flood() {
    let version = (await store.read(['count']))[0]?.version ?? 0;
    for (let { end } = await log.bounds(0); ; end += 200, version++) {
      await Promise.all([
        log.append(
          0,
          Array.from({ length: 200 }, (_, n) => entry(`${end + n};`, 40)),
        ),
        store.write([{ key: 'count', version, fence: 0, value: Buffer.of(), due: { shard: 0, at: version } }]),
      ]);
      console.log(`${end + 200} ${version + 1}`);
    }
  },
  /** Appends numbered entries to a stream of its own, `size` at a time, beside one that every such program sends. */
  async series(name, rounds, size, bytes = 1) {
    for (let round = 0; round < Number(rounds); round++) {
      const own = Array.from({ length: size }, (_, n) => ({
        ...entry(`${round * size + n}`, Number(bytes)),
        key: name,
      }));
      await log.append(0, [...own, entry(`${round}`, 1)]);
    }
  },
  /** Exits just after the write thread has been given a commit. */
  async exit() {
    void commands.append('last');
    await new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
    process.exit(7);
  },
};

for await (const line of createInterface(process.stdin)) {
  const [name, ...args] = line.split(' ');
  console.log(
    await commands[name](...args).then(
      (result) => `ok ${result ?? ''}`.trim(),
      (error) => error.message,
    ),
  );
}
await log?.close();
await store.close();
