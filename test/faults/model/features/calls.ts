import { isDeepStrictEqual } from 'node:util';
import { among, anyKey, anySilo, oneIn } from '../draw.ts';
import { expectOnce, numbersOf, numbersVia } from '../oracle.ts';
import { Part } from '../part.ts';

const via = 'call';

async function note(n, refuses) {
  // Writers that overlap are not atomic, so a reentrant grain checks first.
  if (!(refuses && this.constructor.options.reentrant)) await this._keep({ via, n });
  if (refuses) throw new Error('refused');
}

/** Calls that write and calls that read, on any type. A write is sent once, so a failure leaves its fate open. */
export class Calls extends Part {
  static steps = ({ types }) => ({
    write: { weight: 3, silo: anySilo, type: among(...types), key: anyKey, refuses: oneIn(4) },
    read: { weight: 2, silo: anySilo, type: among(...types), key: anyKey },
  });

  readonly #writes = [];
  readonly #reads = [];

  override shape(spec) {
    spec.methods.note = note;
  }

  write({ silo, type, key, refuses }) {
    const { run } = this;
    const write = { type, key, refuses, n: run.number(), done: false };
    this.#writes.push(write);
    const send = async (through) => {
      try {
        await through.grain(type, key).note(write.n, refuses);
        write.done = true;
      } catch (error) {
        if (!refuses || error.message !== 'refused') run.excuse(error);
      }
    };
    run.meanwhile(`call ${write.n}`, run.request('a call', silo, send));
  }

  read({ silo, type, key }) {
    const answer = this.run.request('a read', silo, (through) => through.grain(type, key).entries());
    this.run.meanwhile(
      'a read',
      answer.then((entries) => this.#reads.push({ type, key, entries })),
    );
  }

  override check(kept) {
    for (const [type, grains] of Object.entries(kept)) {
      for (const [key, entries] of Object.entries(grains)) {
        const may = this.#writes.filter((write) => write.type === type && write.key === key && !write.refuses);
        const must = may.filter(({ done }) => done);
        expectOnce(this.run, `calls to ${type}/${key}`, numbersVia(entries, via), numbersOf(must), numbersOf(may));
      }
    }
    for (const { type, key, entries } of this.#reads) {
      if (!isDeepStrictEqual(kept[type][key].slice(0, entries.length), entries))
        this.run.fail(`a reply of ${type}/${key} showed a change that was lost`);
    }
  }
}
