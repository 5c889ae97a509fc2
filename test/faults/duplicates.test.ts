import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Duplicates, OUTBOX_ID_PREFIX } from '../../core/log/duplicates.ts';

/** The whole rule: the same stream and id occur earlier, at or after the entry's floor or else within the window. */
const isDuplicate = (log, window, { namespace, key, id, floor, offset }) =>
  id !== undefined &&
  log.some(
    (other) =>
      other.offset < offset &&
      other.offset >= (floor ?? offset - window) &&
      other.id === id &&
      other.key === key &&
      other.namespace === namespace,
  );

// An outbox's ids are remembered for tens of thousands of offsets, so only wide gaps make a reader scan back for them.
const gap = fc.oneof({ weight: 12, arbitrary: fc.constant(1) }, fc.integer({ min: 2, max: 6 }), fc.constant(15_000));

const draft = fc.record({
  gap,
  // Joined without care, these streams and ids would run into each other.
  stream: fc.constantFrom(['n', 'k'], ['n', 'k'], ['n', 'k1'], ['m', 'k'], ['n', 'k'.repeat(70)]),
  id: fc.constantFrom(undefined, '1', '11', '1', '2'),
  source: fc.constantFrom('caller', 'outbox', 'grain with its own id'),
  entriesBack: fc.nat(30),
});

function logOf(drafts) {
  const log = [];
  for (const { gap, stream, id, source, entriesBack } of drafts) {
    const offset = (log.at(-1)?.offset ?? -1) + gap;
    const entry = { namespace: stream[0], key: stream[1], offset, id };
    if (id !== undefined && source === 'outbox') entry.id = OUTBOX_ID_PREFIX + id;
    if (source !== 'caller') entry.floor = log[log.length - entriesBack]?.offset ?? offset;
    log.push(entry);
  }
  return log;
}

const read = fc.record({ live: fc.boolean(), at: fc.nat(), length: fc.integer({ min: 1, max: 12 }) });

const scenario = fc.record({
  log: fc.array(draft, { minLength: 1, maxLength: 120, size: 'max' }).map(logOf),
  window: fc.integer({ min: 1, max: 12 }),
  liveAt: fc.nat(),
  scanPage: fc.integer({ min: 1, max: 9 }),
  failingScans: fc.uniqueArray(fc.nat(40), { maxLength: 6 }),
  /** The reads of one round overlap, as those of the live feed and of lagging subscribers do. */
  rounds: fc.array(fc.array(read, { minLength: 1, maxLength: 3 }), { minLength: 5, maxLength: 30, size: 'max' }),
});

test('every reader finds the duplicates that the rule defines, however it jumps and whichever scans fail', async () => {
  const seen = { duplicates: 0, failures: 0 };
  const property = fc.asyncProperty(scenario, async ({ log, window, liveAt, scanPage, failingScans, rounds }) => {
    let scanned = 0;
    async function* scan(from, to) {
      const entries = log.filter(({ offset }) => offset >= from && offset < to);
      for (let index = 0; index < entries.length; index += scanPage) {
        if (failingScans.includes(scanned++)) throw new Error('scan failed');
        yield entries.slice(index, index + scanPage);
      }
    }
    let live = liveAt % log.length;
    const duplicates = new Duplicates(scan, log[live].offset, window);

    async function check(method, page) {
      const kept = await duplicates[method](page).catch((error) => {
        if (error.message !== 'scan failed') throw error;
        seen.failures++;
      });
      if (kept === undefined) return check(method, page);
      const offsets = (entries) => entries.map(({ offset }) => offset);
      expect(offsets(kept)).toEqual(offsets(page.filter((entry) => !isDuplicate(log, window, entry))));
      seen.duplicates += page.length - kept.length;
    }

    for (const reads of rounds) {
      const livePage = log.slice(live, live + (reads.find((each) => each.live)?.length ?? 0));
      const past = reads.map(({ at, length }) =>
        log
          .slice(0, live)
          .slice(at % (live + 1))
          .slice(0, length),
      );
      await Promise.all([check('withoutLive', livePage), ...past.map((page) => check('withoutPast', page))]);
      live += livePage.length;
    }
  });

  await fc.assert(property, { seed: 7, numRuns: Number(process.env.MILLRACE_MODEL_RUNS ?? 400) });
  expect(seen.duplicates).toBeGreaterThan(0);
  expect(seen.failures).toBeGreaterThan(0);
});
