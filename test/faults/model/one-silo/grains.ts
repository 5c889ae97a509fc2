import { setTimeout as delay } from 'node:timers/promises';
import { keeperOf, Numbers, Relayed } from '../../support.ts';
import { SINKS } from './scenario.ts';

export const sinkOf = (n) => SINKS[n % SINKS.length];

/**
 * Two stages and a watcher. Every item is a number that the run uses once, and `tempers` says how handlers treat it.
 * Each throw comes after the turn's changes, so that there is something to undo.
 */
export function modelGrains(tempers) {
  const pass = (grain, n) => grain.stream(Relayed, sinkOf(n)).next({ source: grain.key, n });

  class Source extends keeperOf('source', Numbers, async (grain, n) => {
    const temper = tempers.get(n);
    await pass(grain, n);
    const { pauseMs } = temper;
    temper.pauseMs = Math.min(pauseMs, 1);
    if (pauseMs > 0) await delay(pauseMs);
    if (temper.poison && !temper.cured) throw new Error(`poison ${n}`);
    if (temper.throws-- > 0) throw new Error(`hiccup ${n}`);
  }) {
    static type = 'source';

    async note(n, throws) {
      this.keep(n);
      await pass(this, n);
      if (throws) throw new Error('refused');
    }
  }

  const Sink = keeperOf('sink', Relayed, (_grain, { n }) => {
    if (tempers.get(n).sinkThrows-- > 0) throw new Error(`hiccup ${n}`);
  });

  const linger = (_grain, n) => (tempers.get(n).pauseMs > 0 ? delay(20) : undefined);
  return { Source, Sink, Watcher: keeperOf('watcher', Numbers, linger, { implicit: false }) };
}
