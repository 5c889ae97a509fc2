import { type LogCollection, type Mark, type PackOutline, startOf } from './log-collection.ts';

const PACKS_IN_PASS = 1000;

/**
 * Removes the oldest packs until none is stamped before `cutoff`, and the rest fit in `maxBytes`.
 * Any number of processes may do so at once.
 */
export async function enforceRetention(
  collection: LogCollection,
  { cutoff, maxBytes }: { cutoff: number; maxBytes: number },
  mustWait: (pack: PackOutline) => boolean,
): Promise<void> {
  // There is usually nothing to do, and the oldest pack alone shows that.
  for (let limit = 1; ; limit = PACKS_IN_PASS) {
    const packs = await collection.oldest(limit);
    if (packs.length === 0) return;
    const { head, tails } = await collection.survey();
    const starts = new Map<number, Mark>();
    let bytes = tails.reduce((sum, tail, partition) => sum + tail.bytes - startOf(head, partition).bytes, 0);
    let passed = 0;
    for (const pack of packs) {
      const start = starts.get(pack.partition) ?? startOf(head, pack.partition);
      if (pack.offset < start.end) {
        // A pass that was cut short, or a stale writer, left this one behind.
        starts.set(pack.partition, start);
      } else if (pack.end <= (tails[pack.partition]?.end ?? 0)) {
        // A pack that claims to end past its partition is damaged, and would take all the others with it.
        if ((pack.timestamp >= cutoff && bytes <= maxBytes) || mustWait(pack)) break;
        bytes -= pack.bytes - start.bytes;
        starts.set(pack.partition, pack);
      }
      passed++;
    }
    if (starts.size > 0) await collection.trim(starts);
    if (passed < limit || (starts.size === 0 && limit > 1)) return;
  }
}
