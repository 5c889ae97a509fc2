export const START = Date.UTC(2030, 0, 1);
export const [SECOND, MINUTE, HOUR] = [1000, 60_000, 3_600_000];

/** A clock that moves only when told to. It jumps, as time does for a silo that was down or busy. */
export function fakeClock() {
  const timers = new Set();
  let time = START;
  const clock = {
    /** The most timers that have been waiting at once. */
    mostTimers: 0,
    now: () => time,
    after(delayMs, action) {
      const timer = { at: time + delayMs, action };
      clock.mostTimers = Math.max(clock.mostTimers, timers.add(timer).size);
      return () => void timers.delete(timer);
    },
    waiting: () => timers.size,
    jump(ms) {
      time += ms;
      const due = [...timers].filter(({ at }) => at <= time).sort((left, right) => left.at - right.at);
      for (const timer of due) if (timers.delete(timer)) timer.action();
    },
    /** Jumps by each step in turn, and lets the silo finish all that it brings. */
    async pass(silo, ...steps) {
      await silo.drain();
      for (const ms of steps) {
        clock.jump(ms);
        await silo.drain();
      }
    },
  };
  return clock;
}
