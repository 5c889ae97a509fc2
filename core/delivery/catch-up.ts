import { Envelope } from '../log/envelope.ts';
import { BYTES_PER_BUFFERED_EVENT, type Page } from '../log/recent-events.ts';
import type { StreamId } from '../ports/log.ts';
import { Condition, sleep } from '../waiting.ts';
import type { Lane } from './lane.ts';
import { WARY_EVENTS } from './suspects.ts';
import type { Track } from './track.ts';

const MIN_QUOTA = 16;
const MAX_QUOTA = 2048;
const ROOM_CHECK_MS = 25;

export const bytesOf = (events: readonly Envelope[]): number => events.reduce((sum, { weight }) => sum + weight, 0);

/** Lanes that one read can feed together: those of one stream if the log can read just that, and otherwise all. */
interface Group {
  readonly stream: StreamId | undefined;
  /** Longest waiting first. */
  readonly hungry: Set<Lane>;
  reads: number;
}

/** Reads the log for a track's lagging and rewinding lanes, no faster than they go, until each reaches the live feed. */
export class CatchUp {
  readonly #track: Track;
  readonly #halted: AbortSignal;
  /** Each lagging lane, with the name of its group. */
  readonly #lagging = new Map<Lane, string>();
  /** The groups that have hungry lanes, which take turns. */
  readonly #groups = new Map<string, Group>();
  readonly #hunger = new Condition();
  /** What each lagging lane holds, of those that hold anything. */
  readonly #bytes = new Map<Lane, number>();

  constructor(track: Track, halted: AbortSignal) {
    this.#track = track;
    this.#halted = halted;
  }

  get size(): number {
    return this.#lagging.size;
  }

  start(): void {
    void this.#run();
  }

  /** Whether a laggard may hold this much more. Every track may have one, however heavy its events. */
  hasRoom(bytes: number): boolean {
    const { laggardBytes, maxLaggardBytes } = this.#track.pressure;
    return this.#bytes.size === 0 || laggardBytes + bytes <= maxLaggardBytes;
  }

  /** The track has halted. */
  close(): void {
    for (const lane of this.#bytes.keys()) this.#hold(lane, 0);
  }

  /** A lane that has events is fed once it finishes one. Fed sooner, a stuck one would rejoin and hold up the feed again. */
  add(lane: Lane): void {
    const stream = this.#streamOf(lane);
    this.#lagging.set(lane, stream === undefined ? '' : `${stream.namespace} ${stream.key}`);
    if (lane.events.length === 0) this.feedIfHungry(lane);
    else this.#hold(lane, bytesOf(lane.events));
  }

  remove(lane: Lane): void {
    this.#groups.get(this.#lagging.get(lane) ?? '')?.hungry.delete(lane);
    this.#lagging.delete(lane);
    this.#hold(lane, 0);
  }

  feedIfHungry(lane: Lane): void {
    const name = this.#lagging.get(lane);
    if (name === undefined) return;
    this.#hold(lane, bytesOf(lane.events));
    if (!this.#isHungry(lane)) return;
    const group = this.#groups.get(name) ?? { stream: this.#streamOf(lane), hungry: new Set(), reads: 0 };
    this.#groups.set(name, group);
    group.hungry.add(lane);
    this.#hunger.notifyAll();
  }

  /** The laggards share one buffer between them. */
  get #quota(): number {
    return Math.max(MIN_QUOTA, Math.min(MAX_QUOTA, Math.floor(this.#track.partition.bufferSize / this.#lagging.size)));
  }

  #isHungry(lane: Lane): boolean {
    const half = this.#quota / 2;
    return lane.events.length <= half && (this.#bytes.get(lane) ?? 0) <= half * BYTES_PER_BUFFERED_EVENT;
  }

  #hold(lane: Lane, bytes: number): void {
    const held = this.#halted.aborted ? 0 : bytes;
    this.#track.pressure.laggardBytes += held - (this.#bytes.get(lane) ?? 0);
    if (held === 0) this.#bytes.delete(lane);
    else this.#bytes.set(lane, held);
  }

  #streamOf(lane: Lane): StreamId | undefined {
    return this.#track.partition.indexesStreams ? this.#track.router.streamOf(lane.key) : undefined;
  }

  async #run(): Promise<void> {
    while (!this.#halted.aborted && this.#track.partition.failure === undefined) {
      const [first] = this.#groups;
      if (first === undefined) {
        await this.#hunger.wait();
        continue;
      }
      if (!this.hasRoom(1)) {
        await sleep(ROOM_CHECK_MS, this.#halted);
        continue;
      }
      const [name, group] = first;
      if (group.hungry.size > 0) await this.#feed(group);
      this.#groups.delete(name);
      if (group.hungry.size > 0) this.#groups.set(name, group);
    }
  }

  async #feed(group: Group): Promise<void> {
    const track = this.#track;
    const [longestWaiting] = group.hungry;
    let from = (longestWaiting as Lane).readsFrom;
    // Reading for the furthest behind brings lanes together, and reading for the longest waiting starves none.
    if (group.reads++ % 2 === 1) for (const lane of group.hungry) from = Math.min(from, lane.readsFrom);

    const hints = { stream: group.stream, limit: group.stream && this.#quota };
    const page =
      from < track.position
        ? await track.partition.readPatiently(from, this.#halted, hints)
        : { events: [], next: from };
    if (page === undefined) return;

    const { wary } = track;
    const [first] = page.events;
    let end = Math.min(page.next, track.position);
    // After a crash it deals a short stretch at a time. A stand-in for lost events stays whole, as one dead letter.
    if (wary && first !== undefined && first.fault?.lostFrom === undefined)
      end = Math.min(end, first.entry.offset + WARY_EVENTS);
    const riders = [...group.hungry].filter(
      ({ lagging, readsFrom }) => lagging && readsFrom >= from && (readsFrom < end || readsFrom >= track.position),
    );
    for (const lane of riders) group.hungry.delete(lane);
    this.#deal(page, end, riders);
    for (const lane of riders) {
      if (lane.readsFrom < track.position) {
        this.feedIfHungry(lane);
      } else {
        // Nothing runs between dealing and rejoining, so history meets the live feed with no gap and no repeat.
        this.remove(lane);
        track.rejoin(lane);
      }
    }
    if (wary) await track.settle(() => riders.every((lane) => lane.events.length === 0));
  }

  /** Gives each rider its events before `end`, as far as its quota goes, and moves it on that far. */
  #deal(page: Page, end: number, riders: readonly Lane[]): void {
    const quota = this.#quota;
    const open = new Map(riders.filter((lane) => lane.readsFrom < end).map((lane) => [lane.key, { lane, bytes: 0 }]));
    if (page.events[0]?.fault?.lostFrom !== undefined) {
      for (const { lane } of open.values()) lane.push(Envelope.lost(this.#track.partition.origin, lane.readsFrom, end));
    } else {
      const router = this.#track.router.narrowedTo(open.keys());
      let last: [original: Envelope, detached: Envelope] | undefined;
      const offer = (_: unknown, key: string, event: Envelope): void => {
        const rider = open.get(key);
        if (rider === undefined || event.entry.offset < rider.lane.readsFrom) return;
        if (rider.lane.events.length >= quota || rider.bytes >= quota * BYTES_PER_BUFFERED_EVENT || !this.hasRoom(1)) {
          rider.lane.readUpTo(event.entry.offset);
          open.delete(key);
          return;
        }
        if (last?.[0] !== event) last = [event, event.detached()];
        rider.bytes += event.weight;
        this.#hold(rider.lane, (this.#bytes.get(rider.lane) ?? 0) + event.weight);
        rider.lane.push(last[1]);
      };
      for (const event of page.events) if (event.entry.offset < end && open.size > 0) router.route(event, offer);
    }
    for (const { lane } of open.values()) lane.readUpTo(end);
  }
}
