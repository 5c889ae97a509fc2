import { createHash } from 'node:crypto';
import { Grain } from 'millrace';
import { type Alert, FleetNews } from './streams.ts';

/** Part of the stored format. At the limit of devices and of key length, a shard holds half of what a grain may. */
export const FLEET_SHARDS = 64;

export const shardOf = (device: string): number =>
  createHash('sha256').update(device).digest().readUInt8(0) % FLEET_SHARDS;

export interface FleetSummary {
  readonly devices: readonly string[];
  readonly alerts: number;
  readonly lastAlert: Alert | null;
  readonly silences: number;
  readonly rejected: number;
}

/** One shard of the fleet: the devices that hash to it, and their alerts. */
export class Fleet extends Grain {
  static readonly type = 'fleet';
  static readonly implicit = [FleetNews];

  readonly #devices = this.state('devices', (): string[] => []);
  readonly #totals = this.state('totals', () => ({ alerts: 0, lastAlert: null as Alert | null, rejected: 0 }));
  readonly #silences = this.state('silences', () => 0);

  override onActivate(): void {
    this.observe(FleetNews, (news) => {
      if (news.kind === 'device') {
        // A device announces itself once, and each event counts once, so the list needs no check for repeats.
        this.#devices.update((devices) => {
          devices.push(news.device);
        });
        return;
      }
      if (news.kind === 'silence') {
        this.#silences.set(this.#silences.value + 1);
        return;
      }
      this.#totals.update((totals) => {
        if (news.kind === 'rejected') totals.rejected += news.rows;
        else {
          totals.alerts++;
          totals.lastAlert = news.alert;
        }
      });
    });
  }

  async summary(): Promise<FleetSummary> {
    return { devices: this.#devices.value, silences: this.#silences.value, ...this.#totals.value };
  }
}
