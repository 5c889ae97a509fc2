import { match } from 'millrace';
import { KEYS } from '../draw.ts';
import { deliveryOf } from '../keeper.ts';
import { expectInOrder, expectNone, expectOnce, numbersOf, numbersVia } from '../oracle.ts';
import { Part } from '../part.ts';

const via = 'implicit';

/** A type with implicit subscriptions. Each event that it `wants` counts once, in one of its `ownersOf` the key. */
class Implicit extends Part {
  get type() {
    return this.constructor.types[0];
  }

  declarations(_release) {
    return this.run.cast.inputs.map((stream) => ({ stream }));
  }

  wants(_event) {
    return true;
  }

  ownersOf(key) {
    return [key];
  }

  override shape(spec, release) {
    if (spec.type !== this.type) return;
    spec.implicit = this.declarations(release);
    spec.observes = spec.implicit.map(({ stream }) => stream);
  }

  override drained(askedAt, { removedType, removedProvider }) {
    const { run, type } = this;
    if (run.scenario.lone && removedType === type) return;
    const due = run.parts.publishing.where(
      (event) => this.wants(event) && event.answeredAt < askedAt && event.provider !== removedProvider,
    );
    const untried = numbersOf(due).filter((n) => !run.tried.has(deliveryOf(type, { via, n })));
    expectNone(run, `drain resolved before ${type} had`, untried);
  }

  override check(kept) {
    const { run, type } = this;
    const { publishing, letters } = run.parts;
    const wanted = publishing.where((event) => this.wants(event));
    expectOnce(run, type, numbersVia(Object.values(kept[type]).flat(), via), numbersOf(wanted));
    for (const [key, entries] of Object.entries(kept[type])) {
      const got = numbersVia(entries, via);
      const strays = got.filter((n) => !this.ownersOf(publishing.events.get(n).key).includes(key));
      expectNone(run, `${type}/${key} is the wrong grain for`, strays);
      expectInOrder(run, `${type}/${key}`, got, (n) =>
        letters.had(type, via, n) ? undefined : publishing.events.get(n),
      );
    }
  }
}

export class Direct extends Implicit {
  static types = ['direct'];
}

export class Patterned extends Implicit {
  static types = ['patterned'];

  override declarations() {
    return [{ stream: { namespace: 'readings.*', provider: 'default' } }];
  }

  override wants({ namespace }) {
    return namespace.startsWith('readings.');
  }
}

export class Filtered extends Implicit {
  static types = ['filtered'];

  override declarations(release) {
    return super.declarations(release).map((each) => ({ ...each, filter: match({ odd: true }) }));
  }

  override wants({ n }) {
    return n % 2 === 1;
  }
}

export const MAPPINGS = { region: (key) => key.split('/')[0], shop: (key) => key, world: () => 'world' };

export class Mapped extends Implicit {
  static types = ['mapped'];
  readonly #used = new Set();

  override shape(spec, release) {
    super.shape(spec, release);
    if (spec.type === this.type) spec.keys = [...new Set(Object.values(MAPPINGS).flatMap((map) => KEYS.map(map)))];
  }

  override declarations(release) {
    const key = MAPPINGS[release.mapping ?? 'region'];
    this.#used.add(key);
    return super.declarations(release).map((each) => ({ ...each, key }));
  }

  override ownersOf(key) {
    return [...this.#used].map((map) => map(key));
  }
}
