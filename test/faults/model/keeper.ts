import { defineStream, Grain } from 'millrace';
import { KEYS } from './draw.ts';

export const streamOf = ({ namespace, provider }) => defineStream(namespace, { provider });

/** Names one subscriber's handling of one number. */
export const deliveryOf = (type, { via, n }) => `${type} ${via} ${n}`;

export const blankSpec = (type, traits) => ({
  type,
  traits,
  /** Every key that a grain of the type may have. */
  keys: KEYS,
  /** Left out of the release. */
  absent: false,
  options: {},
  stateOptions: {},
  /** The streams that it observes, and its implicit subscriptions, whose `stream` is `{ namespace, provider }`. */
  observes: [],
  implicit: [],
  methods: {},
  /** `(grain)` */
  onActivate: [],
  /** `(grain, entry, index)`, in the turn that keeps the entry. */
  onKeep: [],
  /** `(delivery, temper, proceed)`, round the handling of an event or a tick. */
  around: [],
});

/** Every grain of the model keeps a list of entries `{ via, n }`: which number came, and by what way. */
export function keeperOf(spec, run) {
  class Keeper extends Grain {
    static type = spec.type;
    static options = spec.options;
    static implicit = spec.implicit.map((each) => ({ ...each, stream: streamOf(each.stream) }));
    #kept = this.state('kept', () => ({ entries: [] }), spec.stateOptions);

    override onActivate() {
      for (const stream of spec.observes)
        this.observe(streamOf(stream), (item, { subscription }) => this._handle({ ...item, via: subscription }));
      for (const hook of spec.onActivate) hook(this);
    }

    entries() {
      return this.#kept.value.entries;
    }

    /** Lets a call be sent again after an answer that leaves its fate open. */
    _has(via, n) {
      return this.#kept.value.entries.some((entry) => entry.via === via && entry.n === n);
    }

    async _keep(entry) {
      const index = this.#kept.value.entries.length;
      this.#kept.update(({ entries }) => void entries.push(entry));
      await Promise.all(spec.onKeep.map((hook) => hook(this, entry, index)));
    }

    _handle(entry) {
      const delivery = deliveryOf(spec.type, entry);
      run.tried.add(delivery);
      const wrap = (proceed, around) => () => around(delivery, run.tempers[entry.n], proceed);
      return spec.around.reduce(wrap, () => this._keep(entry))();
    }
  }
  Object.assign(Keeper.prototype, spec.methods);
  return Keeper;
}
