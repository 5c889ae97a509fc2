import type { Grain, State } from 'millrace';
import { shardOf } from './fleet.ts';
import { FleetNews, Silences } from './streams.ts';

const REMINDER = 'silence';

/**
 * Raises "device silent" for a device's grain, once for each silence.
 * A reading only notes its time. The reminder moves itself on when it fires early, so it is set once a period at most.
 */
export class SilenceWatch {
  readonly #device: Grain;
  readonly #periodMs: number | undefined;
  /** It has a value just while the reminder is set. */
  readonly #watch: State<{ heardAt: number; periodMs: number } | null>;

  /** With no period it raises nothing, and ends any watch that an earlier run left. */
  constructor(device: Grain, periodMs: number | undefined) {
    this.#device = device;
    this.#periodMs = periodMs;
    this.#watch = device.state('silence', (): { heardAt: number; periodMs: number } | null => null);
  }

  /** The time is that of handling, not of publishing, or a backlog would look like one silence after another. */
  heard(): void {
    const periodMs = this.#periodMs;
    const watched = this.#watch.value?.periodMs;
    if (periodMs === undefined && watched === undefined) return;
    const { runtime } = this.#device;
    if (periodMs === undefined) runtime.cancelReminder(REMINDER);
    else if (periodMs !== watched) runtime.setReminder(REMINDER, { delayMs: periodMs });
    this.#watch.set(periodMs === undefined ? null : { heardAt: runtime.now(), periodMs });
  }

  async onReminder(): Promise<void> {
    const device = this.#device;
    const periodMs = this.#periodMs;
    const heardAt = this.#watch.value?.heardAt;
    if (heardAt === undefined || periodMs === undefined) this.#watch.set(null);
    else if (device.runtime.now() < heardAt + periodMs) {
      device.runtime.setReminder(REMINDER, { at: new Date(Math.ceil(heardAt + periodMs)) });
      this.#watch.set({ heardAt, periodMs });
    } else {
      this.#watch.set(null);
      await device.stream(Silences, 'all').next({ device: device.key, since: heardAt });
      await device.stream(FleetNews, shardOf(device.key)).next({ kind: 'silence' });
    }
  }
}
