// Ways in which a handler treats an event or a tick. Each throw comes after a change, so that there is one to undo.
import { setTimeout as delay } from 'node:timers/promises';
import { Part } from '../part.ts';

/** `handle(proceed, tries, delivery)` runs in place of the handler, for the numbers that have the temper. */
function temperOf(name, handle) {
  return class extends Part {
    static tempers = [name];
    readonly #tries = new Map();

    override shape(spec) {
      spec.around.push((delivery, temper, proceed) => {
        if (temper !== name || this.run.parts.letters.seen.has(delivery)) return proceed();
        this.#tries.set(delivery, (this.#tries.get(delivery) ?? 0) + 1);
        return handle(proceed, this.#tries.get(delivery), delivery);
      });
    }
  };
}

/** It outlasts a reader's patience, and so makes a laggard. */
export const Slowness = temperOf('slow', async (proceed, tries) => {
  await proceed();
  await delay(tries <= 5 ? 130 : 1);
});

export const Hiccups = temperOf('hiccup', async (proceed, tries) => {
  await proceed();
  if (tries === 1) throw new Error('hiccup');
});

/** One branch fails once, and its sibling goes on to make its change while the next attempt runs. */
export const Siblings = temperOf('sibling', (proceed, tries) =>
  Promise.all([delay(25).then(proceed), tries === 1 && delay(1).then(() => Promise.reject(new Error('hiccup')))]),
);

/** It throws until it has been seen as a dead letter. A reminder is never given up, so a tick is spared. */
export class Poison extends temperOf('poison', async (proceed, _tries, delivery) => {
  await proceed();
  if (!delivery.includes(' reminder ')) throw new Error('poison');
}) {
  override explains({ item, error }) {
    return error.message === 'poison' && this.run.tempers[item.n] === 'poison';
  }
}
