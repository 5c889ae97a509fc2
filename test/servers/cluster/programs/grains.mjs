// Grains whose states stay small however long they run, and still show any gap, repeat or reordering.
import { setTimeout as delay } from 'node:timers/promises';
import { defineStream, Grain } from 'millrace';

const Numbers = defineStream('numbers');
const Relayed = defineStream('relayed');
const Journal = defineStream('journal');

const MAX_SLIPS_KEPT = 3;
const newSequence = () => ({ count: 0, next: 0, slips: [] });

function follow(sequence, n) {
  if (n !== sequence.next && sequence.slips.length < MAX_SLIPS_KEPT) sequence.slips.push([sequence.next, n]);
  sequence.count++;
  sequence.next = n + 1;
}

/** `midHandler` runs after a counter has changed its state, and before its turn ends. */
export function grainsOf(siloName, midHandler) {
  class Located extends Grain {
    where() {
      return siloName;
    }
  }

  /** The first stage. It passes each number on to the tally that the event names. */
  class Counter extends Located {
    static type = 'counter';
    static implicit = [Numbers];
    // After a lull it is read afresh, so that what is in memory cannot hide a record that was overwritten.
    static options = { idleMs: 600 };
    #sequence = this.state('sequence', newSequence);

    onActivate() {
      this.observe(Numbers, (event) => this.count(event));
    }

    async count({ n, to }) {
      this.#sequence.update((sequence) => follow(sequence, n));
      await this.stream(Relayed, to).next({ from: this.key, n });
      midHandler();
      // A fault should often find a turn half done.
      if (n % 8 === 0) await delay(5);
    }

    sequence() {
      return this.#sequence.value;
    }
  }

  /** The second stage, which hears from several counters. */
  class Tally extends Located {
    static type = 'tally';
    static implicit = [Relayed];
    #sequences = this.state('sequences', () => ({}));

    onActivate() {
      this.observe(Relayed, ({ from, n }) =>
        this.#sequences.update((sequences) => {
          sequences[from] ??= newSequence();
          follow(sequences[from], n);
        }),
      );
    }

    sequences() {
      return this.#sequences.value;
    }
  }

  /** Gives each call the next position, and commits the pair to its journal in the same turn. */
  class Register extends Located {
    static type = 'register';
    #length = this.state('length', () => 0);

    async append(call) {
      const position = this.#length.value;
      this.#length.set(position + 1);
      await this.stream(Journal, `${this.constructor.type} ${this.key}`).next({ position, call });
      await delay(5);
      return position;
    }

    async appendAndHang(call) {
      await this.append(call);
      await this.commit();
      process.send({ note: { hanging: call } });
      await new Promise(() => {});
    }

    length() {
      return this.#length.value;
    }
  }

  /** It has no outbox, so no sweep ever looks at its record. */
  class Note extends Located {
    static type = 'note';
    #text = this.state('text', () => 'blank');

    write(text) {
      this.#text.set(text);
    }

    read() {
      return this.#text.value;
    }
  }

  // These two live away from their keys' shards, so their work crosses the network and needs the directory.
  class RoamingTally extends Tally {
    static type = 'roaming-tally';
    static implicit = [Relayed];
    static options = { placement: 'random' };
  }

  class RoamingRegister extends Register {
    static type = 'roaming-register';
    static options = { placement: 'random' };
  }

  return [Counter, Tally, Register, Note, RoamingTally, RoamingRegister];
}
