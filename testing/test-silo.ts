import type { Rule } from '../core/options.ts';
import type { Clock } from '../core/ports/clock.ts';
import type { Assembly } from '../core/silo/assembly.ts';
import { coreOptionRules } from '../core/silo/settings.ts';
import { assemblyOf, type Silo } from '../core/silo/silo.ts';
import { type WaitOptions, waitOptions } from '../core/waiting.ts';
import type { SiloOptions } from '../start-silo.ts';
import type { Followers, VirtualClock } from './virtual-clock.ts';

/** Those options of `startSilo` that the kit leaves to the test. */
export type KitOptions = Omit<SiloOptions, 'store' | 'dataDir' | 'clock' | 'cluster' | 'signal'>;

const { store: _store, clock: _clock, cluster: _cluster, signal: _signal, ...rest } = coreOptionRules;
export const testSiloRules: Readonly<Record<string, Rule>> = rest;

/** A test that has failed may have left a turn waiting for good, which is not worth a runner's whole patience. */
export const STOP_TIMEOUT_MS = 3000;

/** What a grain under test and a test cluster both have. */
export interface TestControls extends AsyncDisposable {
  /** The time by the virtual clock, in milliseconds since the epoch. */
  now(): number;
  /**
   * Moves the virtual clock. It stops at each time that a timer or a reminder is due, runs it, and waits for all that
   * follows. It waits for running turns too, so none may be waiting for the test.
   */
  advance(ms: number, options?: WaitOptions): Promise<void>;
  /** Resolves once all that has been sent so far, and all that follows from it, is handled. The clock stands still. */
  drain(options?: WaitOptions): Promise<void>;
  /** Stops the silos, giving running turns three seconds. Until this is called, the process stays alive. */
  stop(): Promise<void>;
}

/** A handler's retries go by real time, so they are made short. */
export function withTestDefaults(options: KitOptions, clock: Clock): SiloOptions {
  return { ...options, checkState: options.checkState ?? true, retry: { delayMs: 1, ...options.retry }, clock };
}

const isBusy = ({ kernel, clockCorrection }: Assembly): boolean =>
  kernel.sweeper.busy || clockCorrection.busy || !kernel.scheduler.idle;

/** A silo's own `drain` polls by the millisecond. Work on a memory store is mostly done in a few turns of the loop. */
const EAGER_LOOKS = 100;

export function controlsOver(
  clock: VirtualClock,
  running: () => readonly Silo[],
): Omit<TestControls, 'stop' | typeof Symbol.asyncDispose> {
  const followers: Followers = {
    stirred: () => running().some((silo) => isBusy(assemblyOf(silo))),
    async drain(signal) {
      for (let looks = 0; looks < EAGER_LOOKS && followers.stirred(); looks++) await new Promise(setImmediate);
      for (let [silo] = running(); silo !== undefined; [silo] = running()) {
        try {
          return await silo.drain({ signal });
        } catch (error) {
          // If that silo has gone meanwhile, another can finish the wait.
          if (running().includes(silo)) throw error;
        }
      }
    },
  };
  return {
    now: () => clock.now(),
    async advance(ms, options = {}) {
      waitOptions(options, 'advance options');
      await clock.advance(ms, followers, options.signal);
    },
    async drain(options = {}) {
      waitOptions(options, 'drain options');
      await followers.drain(options.signal);
    },
  };
}
