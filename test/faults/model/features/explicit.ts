import { setTimeout as delay } from 'node:timers/promises';
import { match } from 'millrace';
import { among, anyKey, anySilo, KEYS, oneIn } from '../draw.ts';
import { streamOf } from '../keeper.ts';
import { expectInOrder, expectOnce, numbersOf, numbersVia } from '../oracle.ts';
import { Part } from '../part.ts';

const type = 'watcher';
const NEVER = Number.POSITIVE_INFINITY;

const methods = {
  async subscribe({ n, name, input, key, from, filtered }) {
    if (this._has('subscribe', n)) return;
    await this.stream(streamOf(input), key).subscribe({
      name,
      from,
      filter: filtered ? match({ odd: true }) : undefined,
    });
    await this._keep({ via: 'subscribe', n });
  },

  async unsubscribe({ name }) {
    await handleOf(this, name)?.unsubscribe();
  },

  async rewind({ n, name }) {
    if (this._has('rewind', n)) return;
    await handleOf(this, name).rewind({ from: 'earliest' });
    await this._keep({ via: 'rewind', n });
  },
};

const handleOf = (grain, name) => grain.runtime.subscriptions().find((each) => each.name === name);

/** Explicit subscriptions, each under a name of its own. One stays as it is, or is later removed or rewound. */
export class Explicit extends Part {
  static types = [type];
  static steps = ({ inputs }) => ({
    watch: {
      weight: 6,
      silo: anySilo,
      watcher: anyKey,
      namespace: among(...inputs.map(({ namespace }) => namespace)),
      keys: among(...KEYS.map((key) => [key]), KEYS, KEYS),
      from: among('earliest', 'latest', 'latest'),
      filtered: oneIn(4),
      later: among('stay', 'stay', 'unsubscribe', 'rewind'),
      laterMs: among(0, 50, 600, 2500),
    },
  });

  readonly #watches = [];

  override shape(spec) {
    if (spec.type !== type) return;
    spec.observes = this.run.cast.inputs;
    Object.assign(spec.methods, methods);
  }

  /** Each further key goes to the next watcher, so that some are likely to be on another silo than their streams. */
  watch({ namespace, keys, watcher: first, ...fields }) {
    const input = this.run.cast.inputs.find((each) => each.namespace === namespace);
    for (const [index, key] of keys.entries()) {
      const watcher = KEYS[(KEYS.indexOf(first) + index) % KEYS.length];
      const n = this.run.number();
      const watch = { ...fields, n, name: `watch-${n}`, watcher, input, key, askedAt: this.run.moment() };
      this.#watches.push(watch);
      // Its letter could be replayed on either side of the later change, so the oracle could not place the event.
      if (watch.later !== 'stay') this.run.parts.letters.toDiscard.add(watch.name);
      this.run.meanwhile(watch.name, this.#follow(watch));
    }
  }

  async #follow(watch) {
    const { run } = this;
    const call = async (method) => {
      await run.request(method, watch.silo, (silo) => silo.grain(type, watch.watcher)[method](watch));
      run.note(`${method} of ${watch.name} by ${watch.watcher} to ${watch.input.namespace} ${watch.key} is done`);
      return run.moment();
    };
    watch.answeredAt = await call('subscribe');
    if (watch.later === 'stay') return;
    await delay(watch.laterMs);
    watch.changedAt = await call(watch.later);
  }

  override check(kept) {
    for (const watch of this.#watches) {
      const entries = kept[type][watch.watcher];
      const mark = entries.findIndex(({ via, n }) => via === 'rewind' && n === watch.n);
      const start = watch.from === 'latest' ? watch : { askedAt: -1, answeredAt: -1 };
      this.#checkStretch(watch, mark < 0 ? entries : entries.slice(0, mark), start, watch.changedAt ?? NEVER);
      if (watch.later === 'rewind')
        this.#checkStretch(watch, entries.slice(mark), { askedAt: -1, answeredAt: -1 }, NEVER);
    }
  }

  /** A subscription begins between `start`'s two moments, and has no gap from there to wherever it ends. */
  #checkStretch({ name, input, key, filtered, later }, entries, start, endedAt) {
    const { run } = this;
    const { publishing, letters } = run.parts;
    const got = numbersVia(entries, name);
    const late = (n) => letters.had(type, name, n);
    const may = publishing.where(
      (event) =>
        event.namespace === input.namespace &&
        event.key === key &&
        (!filtered || event.n % 2 === 1) &&
        event.answeredAt > start.askedAt &&
        event.askedAt < endedAt,
    );
    const arrived = may.filter(({ n }) => got.includes(n));
    const hasArrival = (event, side) =>
      arrived.some(({ lane, rank }) => lane === event.lane && Math.sign(rank - event.rank) === side);
    const must = may.filter(
      (event) =>
        (event.askedAt > start.answeredAt || hasArrival(event, -1)) &&
        (endedAt === NEVER || hasArrival(event, 1)) &&
        (later === 'stay' || !late(event.n)),
    );
    expectOnce(run, `${type} ${name}`, got, numbersOf(must), numbersOf(may));
    expectInOrder(run, `${type} ${name}`, got, (n) => (late(n) ? undefined : publishing.events.get(n)));
  }
}
