import { Grain } from 'millrace';
import { LIMITS } from '../limits.ts';
import { add, emptyTally, type FieldFigures, figuresOf, type Tally } from '../statistics.ts';
import { isBeyond, type Threshold, watches } from '../thresholds.ts';
import { shardOf } from './fleet.ts';
import { SilenceWatch } from './silence-watch.ts';
import { FleetNews, type News, type Reading, Readings } from './streams.ts';

interface DeviceState {
  events: number;
  fields: Map<string, Tally>;
  /** The thresholds that fields are beyond now. An alert marks a crossing, not each reading after it. */
  raised: Set<string>;
  /** The readings that would have taken the device past its limit of fields. */
  refused: { count: number; lastLine: number };
}

export interface DeviceFigures {
  readonly events: number;
  readonly fields: readonly (readonly [name: string, figures: FieldFigures])[];
  readonly refused: Readonly<DeviceState['refused']>;
}

export class Device extends Grain {
  static readonly type = 'device';
  static readonly implicit = [Readings];

  protected readonly thresholds: readonly Threshold[] = [];
  protected readonly silentAfterMs: number | undefined;
  readonly #watching = new Map<string, readonly Threshold[]>();
  readonly #state = this.state(
    'figures',
    (): DeviceState => ({ events: 0, fields: new Map(), raised: new Set(), refused: { count: 0, lastLine: 0 } }),
  );

  override onActivate(): void {
    const silence = new SilenceWatch(this, this.silentAfterMs);
    this.runtime.onReminder(() => silence.onReminder());
    this.observe(Readings, async (reading) => {
      silence.heard();
      const news: News[] = [];
      this.#state.update((state) => {
        this.#count(state, reading, news);
      });
      if (news.length > 0) await this.stream(FleetNews, shardOf(this.key)).nextBatch(news);
    });
  }

  async figures(): Promise<DeviceFigures> {
    const { events, fields, refused } = this.#state.value;
    return { events, fields: [...fields].map(([name, tally]) => [name, figuresOf(tally)]), refused };
  }

  #count(state: DeviceState, { fields, line = 0 }: Reading, news: News[]): void {
    const room = LIMITS.fieldsPerDevice - state.fields.size;
    if (fields.length > room && fields.filter(([name]) => !state.fields.has(name)).length > room) {
      state.refused = { count: state.refused.count + 1, lastLine: line };
      return;
    }
    if (state.events++ === 0) news.push({ kind: 'device', device: this.key });
    for (const field of fields) {
      const name = field[0];
      let tally = state.fields.get(name);
      if (tally === undefined) {
        tally = emptyTally(field[1] as number);
        state.fields.set(name, tally);
      }
      for (let index = 1; index < field.length; index++) add(tally, field[index] as number);
      for (const threshold of this.#thresholdsOf(name)) {
        const value = (field.slice(1) as number[]).find((value) => isBeyond(threshold, value));
        const label = `${threshold.side}${threshold.limit}`;
        if (value === undefined) state.raised.delete(name + label);
        else if (!state.raised.has(name + label)) {
          state.raised.add(name + label);
          news.push({ kind: 'alert', alert: { device: this.key, field: name, value, threshold: label } });
        }
      }
    }
  }

  #thresholdsOf(name: string): readonly Threshold[] {
    let thresholds = this.#watching.get(name);
    if (thresholds === undefined) {
      thresholds = this.thresholds.filter((threshold) => watches(threshold, name));
      this.#watching.set(name, thresholds);
    }
    return thresholds;
  }
}

/** The device grain with this run's thresholds and period of silence. Its stored identity is the same whatever they are. */
export function deviceWatching(thresholds: readonly Threshold[], silentAfterMs: number | undefined): typeof Device {
  return class extends Device {
    static override readonly type = 'device';
    static override readonly implicit = [Readings];
    protected override readonly thresholds = thresholds;
    protected override readonly silentAfterMs = silentAfterMs;
  };
}
