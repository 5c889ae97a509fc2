import { anySilo } from '../draw.ts';
import { deliveryOf } from '../keeper.ts';
import { Part } from '../part.ts';

/** An administrator who replays the dead letters. Each must have a reason in the scenario. */
export class DeadLetters extends Part {
  static steps = () => ({ replay: { silo: anySilo } });

  /** The deliveries that have been seen as letters. They may come late, and their handlers no longer throw. */
  readonly seen = new Set();
  /** The subscriptions whose letters are discarded instead. */
  readonly toDiscard = new Set();

  had(type, via, n) {
    return this.seen.has(deliveryOf(type, { via, n }));
  }

  replay({ silo }) {
    this.run.meanwhile('a replay', this.#replayAll(silo));
  }

  /** What a replayed event publishes can become a letter in its turn. */
  async replayUntilNone() {
    do await this.run.drain();
    while ((await this.#replayAll(0)) > 0);
  }

  async #replayAll(silo) {
    const { run } = this;
    const letters = await run.request('a list', silo, ({ deadLetters }) => deadLetters.list({ limit: 1000 }));
    for (const letter of letters) {
      const { subscriber, item, error } = letter;
      const { type, subscription: via } = subscriber;
      if (!run.ask('explains', letter).includes(true))
        run.fail(`a dead letter has no reason: ${error.code ?? error.message}`, `${type} by ${via}: ${error.message}`);
      run.note('a dead letter', { subscriber, item, error: error.message });
      this.seen.add(deliveryOf(type, { via, n: item?.n }));
    }
    // Each goes twice at once, through two silos if there are two.
    await Promise.all(letters.flatMap((letter) => [this.#settle(letter, silo), this.#settle(letter, silo + 1)]));
    return letters.length;
  }

  async #settle({ id, subscriber }, silo) {
    const action = this.toDiscard.has(subscriber.subscription) ? 'discard' : 'replay';
    await this.run.silos
      .pick(silo)
      ?.silo.deadLetters[action](id)
      .catch((error) => error.code === 'NOT_FOUND' || this.run.excuse(error));
  }
}
