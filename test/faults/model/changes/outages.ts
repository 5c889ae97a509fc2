import { among, anySilo, oneIn } from '../draw.ts';
import { Part } from '../part.ts';

/** A store or a log refuses requests, loses its replies or hangs, for one silo or for all. */
export class Outages extends Part {
  static excuses = ['LOG_UNAVAILABLE', 'TIMEOUT'];
  static changes = ({ servers }) => ({
    begin: {
      weight: 2,
      server: among(...servers),
      effect: among('fail', 'fail', 'fail-after', 'hang'),
      silo: anySilo,
      all: oneIn(2),
      ms: among(30, 400, 1500, 3500),
    },
  });

  begin({ server, effect, silo, all, ms }) {
    const { silos } = this.run;
    const outage = { server, effect, link: all ? undefined : silos.pick(silo).link };
    outage.over = this.run.endAfter(ms, `the outage of ${server}`, () => silos.outages.delete(outage));
    silos.outages.add(outage);
  }
}
