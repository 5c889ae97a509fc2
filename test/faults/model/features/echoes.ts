import { among } from '../draw.ts';
import { streamOf } from '../keeper.ts';
import { expectInOrder, expectOnce } from '../oracle.ts';
import { Part } from '../part.ts';

const SINK = 'sink';
const echoesOn = (provider) => ({ namespace: `echoes-${provider}`, provider });

/** Grains that publish. A type echoes each entry that it keeps to a sink, whose key is the name of the type. */
export class Echoes extends Part {
  static types = [SINK];
  static traits = { echoesOn: among('nothing', 'default', 'side') };

  override shape(spec, { removedProvider }) {
    const { type, traits } = spec;
    if (type === SINK) {
      spec.observes = ['default', 'side'].map(echoesOn);
      spec.implicit = spec.observes.map((stream) => ({ stream }));
      spec.keys = [...new Set([...spec.keys, ...this.run.cast.types])];
    } else if (traits.echoesOn !== 'nothing') {
      const provider = traits.echoesOn === removedProvider ? 'default' : traits.echoesOn;
      spec.onKeep.push((grain, { n }, index) =>
        grain.stream(streamOf(echoesOn(provider)), type).next({ n, key: grain.key, index, provider }),
      );
    }
  }

  override check(kept) {
    const { run } = this;
    const { letters } = run.parts;
    for (const type of run.cast.types) {
      if (type === SINK || run.scenario.traits[type].echoesOn === 'nothing') continue;
      const nameOf = ({ n, key, index }) => `${n} (entry ${index} of ${key})`;
      const echoes = new Map(kept[SINK][type].map((echo) => [nameOf(echo), echo]));
      const got = kept[SINK][type].map(nameOf);
      const sent = Object.entries(kept[type]).flatMap(([key, entries]) =>
        entries.map(({ n }, index) => nameOf({ n, key, index })),
      );
      expectOnce(run, `the sink of ${type}`, got, sent);
      expectInOrder(run, `the sink of ${type}`, got, (name) => {
        const { n, key, index, provider } = echoes.get(name);
        const late = letters.had(SINK, 'implicit', n) || letters.had(type, '(outbox)', n);
        return late ? undefined : { lane: `${key} ${provider}`, rank: index };
      });
    }
  }
}
