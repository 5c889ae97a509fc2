import { hashKey } from '../../core/hashing.ts';

const cut = (link, how) => async (silo, hold) => {
  silo.links[link].cut(how);
  await hold();
  silo.links[link].heal();
};

const restart = (end) => async (silo, hold) => {
  await end(silo);
  await hold();
  await silo.start();
};

const freeze = (stop) => async (silo, hold) => {
  await stop(silo);
  await hold();
  silo.signal('SIGCONT');
};

// Each fault does its harm, holds it, and mends it. The times lie on both sides of that at which the cluster reacts.
const KILL = { name: 'kill -9', holdMs: [0, 6000], run: restart((silo) => silo.kill()) };
const RESTARTS = [
  KILL,
  { name: 'graceful restart', holdMs: [0, 2000], run: restart((silo) => silo.stop()) },
  { ...KILL, target: 'MongoDB', holdMs: [0, 3000] },
  { ...KILL, target: 'Kafka', holdMs: [0, 3000] },
];
const HINDRANCES = [
  { name: 'freeze', holdMs: [1500, 8000], run: freeze((silo) => silo.signal('SIGSTOP')) },
  { name: 'reset store link', holdMs: [1000, 7000], run: cut('store', 'reset') },
  { name: 'black-hole store link', holdMs: [2000, 8000], run: cut('store', 'black hole') },
  { name: 'reset peer link', holdMs: [1000, 9000], run: cut('peers', 'reset') },
  { name: 'black-hole peer link', holdMs: [2000, 12_000], run: cut('peers', 'black hole') },
];
const AMBUSH = { name: 'freeze in a handler', holdMs: [6500, 8000], run: freeze((silo) => silo.freezeInHandler()) };

/**
 * Rounds of one or two faults at once, which depend on the seed alone. Each kind leads once before any does again.
 * A round with a `lull` is mended while the load rests, since fresh writes would cover up a stale one that got through.
 */
export function* planRounds(seed, siloNames) {
  let draws = 0;
  const below = (bound) => hashKey(`${seed} ${draws++}`) % bound;
  const take = (list) => list.splice(below(list.length), 1)[0];
  const round = (kinds, lull) => {
    const silos = [...siloNames];
    const faults = kinds.map(({ name, target = take(silos), holdMs: [least, most], run }) => {
      return { name, target, holdMs: least + below(most - least), run };
    });
    return { faults, lull };
  };
  // However short a run is, it has one silo die, and another wake from a freeze to find itself replaced.
  yield round([{ ...KILL, holdMs: [0, 1000] }], false);
  yield round([AMBUSH], true);
  for (;;) {
    for (const deck = [...RESTARTS, ...HINDRANCES]; deck.length > 0; ) {
      // A silo cannot start without its servers, so no round has two restarts.
      const kinds = below(3) === 0 ? [take(deck), take([...HINDRANCES])] : [take(deck)];
      yield round(kinds, kinds.length === 1 && below(2) === 0);
    }
  }
}
