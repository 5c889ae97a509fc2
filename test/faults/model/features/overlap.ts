import { setTimeout as delay } from 'node:timers/promises';
import { withCallOptions } from 'millrace';
import { among, anyKey, anySilo, KEYS } from '../draw.ts';
import { Part } from '../part.ts';

const methods = {
  async glance(ms) {
    await delay(ms);
    return this.entries().length;
  },

  async callOut(key) {
    return this.grain('mirror', key).callBack(this.runtime.type, this.key);
  },

  async callBack(type, key) {
    await delay(200);
    return this.grain(type, key).glance(0);
  },
};

/** Reentrant types that are called back, and interleaving reads whose callers give up on them. */
export class Overlap extends Part {
  static types = ['mirror'];
  static traits = { overlap: among('none', 'reentrant', 'interleave') };
  static steps = ({ types }) => ({
    overlap: { weight: 3, silo: anySilo, type: among(...types.filter((type) => type !== 'mirror')), key: anyKey },
  });

  override shape(spec) {
    Object.assign(spec.methods, methods);
    // Two mirrors' callers would otherwise wait for one another.
    if (spec.traits.overlap === 'reentrant' || spec.type === 'mirror') spec.options.reentrant = true;
    if (spec.traits.overlap === 'interleave') spec.options.methods = { glance: { readOnly: true, interleave: true } };
  }

  overlap({ silo, type, key }) {
    const { run } = this;
    const { overlap } = run.scenario.traits[type];
    if (overlap === 'interleave') for (const each of KEYS) run.meanwhile('glancing', this.#pester(silo, type, each));
    if (overlap !== 'reentrant') return;
    run.meanwhile(
      'a call back',
      run.request('a call back', silo, (through) => through.grain(type, key).callOut(key)),
    );
  }

  async #pester(silo, type, key) {
    const glance = async (through) => withCallOptions(through.grain(type, key), { timeoutMs: 30 }).glance(100);
    const impatiently = (through) =>
      glance(through).catch((error) => error.code === 'TIMEOUT' || this.run.excuse(error));
    for (let times = 0; times < 12; times++) await this.run.request('a glance', silo, impatiently);
  }
}
