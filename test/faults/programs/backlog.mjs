// Writes a backlog with no grains running, and then works through it with handlers that are slower than the reader.
import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, Grain, startSilo } from 'millrace';

const [KEYS, EVENTS_PER_KEY, BATCH_SIZE] = [100, 20_000, 200];
const Readings = defineStream('readings');
const keys = Array.from({ length: KEYS }, (_, key) => key);

let finishedKeys = 0;
let othersFinished;
const stragglerMayGo = new Promise((resolve) => {
  othersFinished = resolve;
});

class Meter extends Grain {
  static type = 'meter';
  static implicit = [Readings];
  static options = { callTimeoutMs: Number.POSITIVE_INFINITY };
  #inOrder = this.state('inOrder', () => 0);

  onActivate() {
    this.observe(Readings, ({ n }) => {
      this.#inOrder.set(n === this.#inOrder.value ? n + 1 : Number.NaN);
      if (n === EVENTS_PER_KEY - 1 && ++finishedKeys === KEYS - 1) othersFinished();
      if (this.key === '0') return stragglerMayGo;
      // The first pause would give an unbounded reader the time to fill the heap.
      return n % 1000 === 0 ? delay(n === 0 ? 3000 : 10) : undefined;
    });
  }

  inOrder() {
    return this.#inOrder.value;
  }
}

const dataDir = process.argv[2];
const writer = await startSilo({ dataDir });
for (let from = 0; from < EVENTS_PER_KEY; from += BATCH_SIZE) {
  const items = Array.from({ length: BATCH_SIZE }, (_, index) => ({ n: from + index, celsius: 21.5 }));
  await Promise.all(keys.map((key) => writer.stream(Readings, key).nextBatch(items)));
}
const { partitions } = (await writer.status()).providers.default;
await writer.stop();

const silo = await startSilo({ dataDir, grains: [Meter] });
await silo.drain();
const counts = await Promise.all(keys.map((key) => silo.grain(Meter, key).inOrder()));
const letters = await silo.deadLetters.list();
await silo.stop();

const sum = (numbers) => numbers.reduce((total, n) => total + n, 0);
const backlog = sum(partitions.map(({ start, end }) => end - start));
console.log(JSON.stringify({ backlog, inOrder: sum(counts), letters: letters.length }));
