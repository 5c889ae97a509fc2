/** Each durable provider's partitions' ends. */
export type Ends = Readonly<Record<string, readonly number[]>>;

/** Stands for the end of a partition that could not be reached, or whose provider the silo does not have. */
export const UNKNOWN = -1;
const MAX_STRETCHES = 16;

/** What was appended between the store's last note of the ends and a start. */
export interface Stretch {
  readonly from: Ends;
  readonly to: Ends;
}

export interface EndsRecord {
  readonly ends: Ends;
  readonly stretches: readonly Stretch[];
}

export const endIn = (ends: Ends, provider: string, partition: number): number => ends[provider]?.[partition] ?? 0;

/** A stretch is open at the top for as long as its end is unknown. */
export function topOf({ to }: Stretch, provider: string, partition: number): number {
  const end = endIn(to, provider, partition);
  return end === UNKNOWN ? Number.POSITIVE_INFINITY : end;
}

function mapEnds(ends: Ends, change: (end: number, provider: string, partition: number) => number): Ends {
  return Object.fromEntries(
    Object.entries(ends).map(([provider, each]) => [provider, each.map((end, at) => change(end, provider, at))]),
  );
}

function someEnd(ends: Ends, test: (end: number, provider: string, partition: number) => boolean): boolean {
  return Object.entries(ends).some(([provider, each]) => each.some((end, at) => test(end, provider, at)));
}

export function furthest(stored: Ends, now: Ends): Ends {
  return { ...stored, ...mapEnds(now, (end, provider, at) => Math.max(end, endIn(stored, provider, at))) };
}

/** Adds the stretch that a start finds, or gives nothing if the logs are where the record says. */
export function withStretch(record: EndsRecord, now: Ends): EndsRecord | undefined {
  if (!someEnd(now, (end, provider, at) => end === UNKNOWN || end > endIn(record.ends, provider, at))) return undefined;
  const to = { ...mapEnds(record.ends, () => UNKNOWN), ...now };
  const stretches = [...record.stretches, { from: record.ends, to }];
  // A subscriber that is stuck keeps every stretch alive, so the oldest two become one.
  const [first, second] = stretches as [Stretch, Stretch];
  if (stretches.length > MAX_STRETCHES) stretches.splice(0, 2, { from: first.from, to: { ...first.to, ...second.to } });
  return { ends: furthest(record.ends, now), stretches };
}

export const isOpen = ({ to }: Stretch): boolean => someEnd(to, (end) => end === UNKNOWN);

/** Fills in the ends that have become known. */
export function closedBy({ from, to }: Stretch, now: Ends): Stretch {
  return { from, to: mapEnds(to, (end, provider, at) => (end === UNKNOWN ? (now[provider]?.[at] ?? end) : end)) };
}

export function endsWithin(stretch: Stretch, other: Stretch): boolean {
  return !someEnd(stretch.to, (_, provider, at) => topOf(stretch, provider, at) > topOf(other, provider, at));
}
