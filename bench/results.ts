import { availableParallelism, cpus, totalmem, type } from 'node:os';
import type { Figure, Sample, Target } from './row.ts';
import { median } from './statistics.ts';

export interface Series {
  readonly median: number;
  readonly runs: readonly number[];
}

export interface FigureResult {
  readonly work: string;
  readonly unit: string;
  readonly millrace: Series;
  readonly yardstick?: Series & { readonly name: string };
  /** Of each run's own pair, so that a slow spell of the machine weighs on both sides of it. */
  readonly ratio?: Series;
  readonly target?: Target | undefined;
  readonly isMet?: boolean | undefined;
}

export type RowResult =
  | { readonly name: string; readonly status: 'ok'; readonly figures: readonly FigureResult[] }
  | { readonly name: string; readonly status: 'not run' | 'failed'; readonly reason: string };

export interface Report {
  readonly machine: string;
  readonly runs: number;
  readonly measureMs: number;
  readonly isTiny: boolean;
  readonly rows: readonly RowResult[];
}

function seriesOf(runs: readonly number[]): Series {
  if (runs.length === 0 || !runs.every(Number.isFinite)) throw new Error(`A side gave no figure: [${runs}].`);
  return { median: median(runs), runs };
}

const meets = (value: number, target: Target | undefined): boolean | undefined =>
  target && ('atLeast' in target ? value >= target.atLeast : value <= target.atMost);

export function summarise(figure: Figure, ours: readonly Sample[], theirs: readonly Sample[]): FigureResult {
  const { name, work, unit, target } = figure;
  const seriesIn = (samples: readonly Sample[]): Series => seriesOf(samples.map((sample) => sample[name] ?? NaN));
  const millrace = seriesIn(ours);
  if (figure.yardstick === undefined) return { work, unit, millrace, target, isMet: meets(millrace.median, target) };
  const yardstick = { name: figure.yardstick, ...seriesIn(theirs) };
  const ratio = seriesOf(millrace.runs.map((value, run) => value / (yardstick.runs[run] ?? NaN)));
  return { work, unit, millrace, yardstick, ratio, target, isMet: meets(ratio.median, target) };
}

export function describeMachine(): string {
  const processor = cpus()[0]?.model.trim() ?? 'an unknown processor';
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB of memory`;
  return `${availableParallelism()} cores of ${processor}, ${memory}, ${type()} ${process.arch}, Node ${process.versions.node}`;
}
