import { setTimeout as delay } from 'node:timers/promises';
import { hashKey } from '../../core/hashing.ts';

const cut = (link, how) => async (silo, holdMs) => {
  silo.links[link].cut(how);
  await delay(holdMs);
  silo.links[link].heal();
};

const restart = (end) => async (silo, holdMs) => {
  await end(silo);
  await delay(holdMs);
  await silo.start();
};

/** Each does its harm, holds it, and mends it. The times lie on both sides of that at which the cluster reacts. */
const SILO_FAULTS = [
  { name: 'kill -9', holdMs: [0, 6000], run: restart((silo) => silo.kill()) },
  { name: 'graceful restart', holdMs: [0, 2000], run: restart((silo) => silo.stop()) },
  {
    name: 'freeze',
    holdMs: [1500, 8000],
    async run(silo, holdMs) {
      silo.signal('SIGSTOP');
      await delay(holdMs);
      silo.signal('SIGCONT');
    },
  },
  { name: 'reset store link', holdMs: [1000, 7000], run: cut('store', 'reset') },
  { name: 'black-hole store link', holdMs: [2000, 8000], run: cut('store', 'black hole') },
  { name: 'reset peer link', holdMs: [1000, 9000], run: cut('peers', 'reset') },
  { name: 'black-hole peer link', holdMs: [2000, 12_000], run: cut('peers', 'black hole') },
];

const SERVER_FAULTS = [
  { name: 'kill -9', target: 'MongoDB', holdMs: [0, 3000], run: restart((server) => server.kill()) },
  { name: 'kill -9', target: 'Kafka', holdMs: [0, 3000], run: restart((server) => server.kill()) },
];

/** Rounds of one or two faults at once, which depend on the seed alone. Every kind comes before any leads again. */
export function* planRounds(seed, siloNames) {
  let draws = 0;
  const below = (bound) => hashKey(`${seed} ${draws++}`) % bound;
  const take = (list) => list.splice(below(list.length), 1)[0];
  const aim = ({ name, target, holdMs: [least, most], run }, silos) => {
    return { name, target: target ?? take(silos), holdMs: least + below(most - least), run };
  };
  for (;;) {
    for (const deck = [...SILO_FAULTS, ...SERVER_FAULTS]; deck.length > 0; ) {
      const silos = [...siloNames];
      const first = aim(take(deck), silos);
      // A silo refuses to start without its servers or its peers, so only a fault that starts nothing comes second.
      const second = below(3) === 0 ? [aim(take(SILO_FAULTS.slice(2)), silos)] : [];
      yield [first, ...second];
    }
  }
}
