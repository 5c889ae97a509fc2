import { among, anySilo, oneIn } from '../draw.ts';
import { Part } from '../part.ts';

/** The links to one silo, or all links, are cut while every silo still reaches the stores. */
export class Cuts extends Part {
  static excuses = ['TIMEOUT'];
  static changes = () => ({ cut: { silo: anySilo, all: oneIn(2), ms: among(50, 1000, 4000, 8000) } });

  cut({ silo, all, ms }) {
    const { silos, scenario } = this.run;
    if (scenario.lone) return;
    for (const { name, door } of all ? silos.live : [silos.pick(silo)])
      this.run.endAfter(ms, `the cut of ${name}`, door.cut());
  }
}
