import fc from 'fast-check';
import { storeStreams } from 'millrace';
import { among, anyKey, anySilo, anyTemper, KEYS } from '../draw.ts';
import { streamOf } from '../keeper.ts';
import { expectInOrder, expectNone, expectOnce, numbersOf } from '../oracle.ts';
import { Part } from '../part.ts';

const INPUTS = [
  { namespace: 'readings.hot', provider: 'default' },
  { namespace: 'readings.cold', provider: 'default' },
  { namespace: 'orders', provider: 'default' },
  { namespace: 'audits', provider: 'side' },
];

const TRICKLE_MS = 50;
/** How long a trickle lasts depends on the machine, so its numbers lie apart from those that the seed fixes. */
const FIRST_TRICKLED = 10_000;

const itemOf = (n) => ({ n, odd: n % 2 === 1 });
export const anyBatch = (tempers) => fc.array(anyTemper(tempers), { minLength: 1, maxLength: 8 });

/** Publishes on two providers, each batch under an id and until it is acknowledged. It knows every input event. */
export class Publishing extends Part {
  static inputs = INPUTS;
  static servers = ['store', 'default', 'side'];
  static steps = ({ tempers }) => ({
    publish: {
      weight: 12,
      silo: anySilo,
      namespace: among(...INPUTS.map(({ namespace }) => namespace)),
      key: anyKey,
      batch: anyBatch(tempers),
    },
  });

  /** By number. Order holds within a `lane`, and `rank` is an event's place in the final rewind. */
  readonly events = new Map();
  readonly #lastTrickled = new Map();
  #trickles = 0;
  #trickled = 0;
  #timer;

  override configure({ providers }, _release, link) {
    const provider = storeStreams({ partitions: this.run.scenario.partitions });
    for (const name of ['default', 'side']) providers[name] = link.provider(name, provider);
  }

  publish({ silo, namespace, key, batch }) {
    const numbers = batch.map((temper) => this.run.number(temper));
    this.#publish(
      silo,
      INPUTS.find((each) => each.namespace === namespace),
      key,
      numbers,
    );
  }

  /** Events keep coming to every stream in turn for as long as a change or a trouble lasts. */
  trickleUntil(over) {
    if (this.#trickles++ === 0) this.#timer = setInterval(() => this.#trickle(), TRICKLE_MS).unref();
    const end = () => --this.#trickles === 0 && clearInterval(this.#timer);
    over.then(end, end);
  }

  #trickle() {
    const count = this.#trickled++;
    const [key, input] = [KEYS[count % KEYS.length], INPUTS[Math.floor(count / KEYS.length) % INPUTS.length]];
    // A stream that is down gets no more, since the retries of a growing pile would starve the silos.
    const last = this.#lastTrickled.get(`${input.namespace} ${key}`);
    if (this.events.get(last)?.answeredAt === Number.POSITIVE_INFINITY) return;
    // From lap to lap a stream gets odd and even numbers, through one silo after another.
    const lap = Math.floor(count / KEYS.length / INPUTS.length);
    const n = FIRST_TRICKLED + 2 * count + (lap % 2);
    this.#lastTrickled.set(`${input.namespace} ${key}`, n);
    this.#publish(lap, input, key, [n]);
  }

  #publish(silo, input, key, numbers) {
    this.send(input, key, 0, numbers, (items) =>
      this.run.request('a publish', silo, (through) =>
        through.stream(streamOf(input), key).nextBatch(items, { id: `batch ${numbers[0]}` }),
      ),
    );
  }

  /** Notes when `append(items)` began and ended. */
  send(input, key, partition, numbers, append) {
    const { run } = this;
    const common = { ...input, key, lane: `${input.namespace} ${key} ${partition}`, askedAt: run.moment() };
    const events = numbers.map((n) => ({ ...common, n, answeredAt: Number.POSITIVE_INFINITY }));
    for (const event of events) this.events.set(event.n, event);
    const sent = append(numbers.map(itemOf)).then(() => {
      for (const event of events) event.answeredAt = run.moment();
      run.note(`published ${numbers} to ${common.lane}`);
    });
    run.meanwhile(`publishing ${numbers}`, sent);
  }

  where(wanted) {
    return [...this.events.values()].filter(wanted);
  }

  async readHistory() {
    const { run } = this;
    const { silo } = run.silos.pick(0);
    const history = [];
    const rewind = (input, key) =>
      run.persist('a rewind', () =>
        silo.stream(streamOf(input), key).subscribe(({ n }) => void history.push(n), { from: 'earliest' }),
      );
    await Promise.all(run.cast.inputs.flatMap((input) => KEYS.map((key) => rewind(input, key))));
    await run.drain();
    expectOnce(run, 'a rewind', history, [...this.events.keys()]);
    for (const [rank, n] of history.entries()) this.events.get(n).rank = rank;
  }

  override check() {
    const all = this.where(() => true).sort((a, b) => a.rank - b.rank);
    const overtook = (a) => all.some((b) => a.lane === b.lane && b.answeredAt < a.askedAt && a.rank < b.rank);
    expectNone(this.run, 'overtook what was acknowledged', numbersOf(all.filter(overtook)));
    expectInOrder(this.run, 'a batch', numbersOf(all), (n) => ({ lane: this.events.get(n).askedAt, rank: n }));
  }
}
