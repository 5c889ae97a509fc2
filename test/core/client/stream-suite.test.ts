// The stream suite, unchanged, with a client of two silos wherever it starts a silo.
import { memoryStore, simpleStreams, storeStreams } from 'millrace';
import { beforeEach, vi } from 'vitest';
import { streamSuite } from '../../contracts/streams.ts';

vi.mock('millrace', async (original) => {
  const millrace = await original();
  async function startSilo(options) {
    const start = () => millrace.startSilo({ ...options, cluster: {} });
    const silos = await Promise.all([start(), start()]);
    const client = await millrace.connect({ seeds: silos.map(({ address }) => address), classes: options.classes });
    const [first] = silos;
    return {
      ...client,
      deadLetters: first.deadLetters,
      subscriptions: first.subscriptions,
      status: () => first.status(),
      drain: () => first.drain(),
      async stop(stopOptions) {
        await client.close();
        await Promise.all(silos.map((silo) => silo.stop(stopOptions)));
      },
    };
  }
  return { ...millrace, startSilo };
});

const DIFFERENT_HERE = {
  'a batch with an invalid or unstorable item': 'a client names the place by the item’s index',
  'a name is taken once for each stream': 'a client’s second subscribe under an open name is refused',
  'a registered filter gets the stream': 'each silo compiles a filter for itself',
};
beforeEach(({ task, skip }) => {
  for (const [start, reason] of Object.entries(DIFFERENT_HERE)) if (task.name.startsWith(start)) skip(reason);
});

const setup = (provider) => () => {
  const store = memoryStore();
  return { store: () => store, provider };
};

streamSuite('a cluster, through a client', setup(storeStreams), { crowd: 300 });
streamSuite('a cluster’s simple provider, through a client', setup(simpleStreams), { delivery: 'awaited', crowd: 300 });
