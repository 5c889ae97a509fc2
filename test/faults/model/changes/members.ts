import { anySilo, oneIn } from '../draw.ts';
import { Part } from '../part.ts';

const MOST_SILOS = 4;

/** Ends a silo by the `Silos` method of that name. The last one is always replaced. */
const ending = (how) =>
  class extends Part {
    static changes = () => ({ end: { silo: anySilo, replaced: oneIn(2) } });

    async end({ silo, replaced }) {
      const { silos } = this.run;
      await silos[how](silos.pick(silo));
      if (replaced || silos.live.length === 0) await silos.start();
    }
  };

export class Kills extends ending('kill') {
  static excuses = ['LOG_UNAVAILABLE', 'TIMEOUT'];
}

export const Stops = ending('stop');

export class Joins extends Part {
  static changes = () => ({ join: {} });

  /** Where there is no room for another, the oldest makes way. */
  async join() {
    const { silos, scenario } = this.run;
    if (silos.live.length === (scenario.lone ? 1 : MOST_SILOS)) await silos.stop(silos.pick(0));
    await silos.start();
  }
}
