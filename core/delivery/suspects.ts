// A handler that ends its process would end the next one too, since its event was never committed. A checkpoint that
// is taken up without having been closed shows a death. After two at one position, the events there run one at a time
// in the whole silo, each with its attempt stored first, until one has died alone `retry.attempts` times.
import { MillraceError } from '../errors.ts';
import type { Logger } from '../ports/logger.ts';
import { ignore, sleep } from '../waiting.ts';

/** After a death, a track stores its checkpoint every this many events, so the cause of another lies within as many. */
export const WARY_EVENTS = 256;
const SUSPECTED_OFFSETS = 2 * WARY_EVENTS;
const DEATHS_BEFORE_TRIALS = 2;
/** One may be a kill from outside. */
const MIN_DEATHS_ALONE = 2;
/** A handler that takes longer is left to run, and the next trial begins beside it. */
const MAX_TRIAL_MS = 2000;

/** How often a silo has died with a lane at an offset. For `null` it is the track's own position. */
export type Deaths = readonly (readonly [lane: string | null, offset: number, deaths: number])[];

/** What a checkpoint keeps of this. `trials` are the deaths of events that ran alone, the running one counted ahead. */
export interface Evidence {
  readonly deaths?: Deaths | undefined;
  readonly trials?: Deaths | undefined;
}

/** The deaths of a track whose last reader left it at these positions without closing it. */
export function oneMoreDeath(
  { deaths = [] }: Evidence,
  positions: readonly (readonly [lane: string | null, offset: number])[],
): Deaths {
  const earlier = new Map(deaths.map((each) => [each[0], each]));
  return positions.map(([lane, offset]) => {
    const [, from = -1, count = 0] = earlier.get(lane) ?? [];
    // Trials move the position on, and that is not yet a sign that the cause has been passed.
    const same = offset === from || (count >= DEATHS_BEFORE_TRIALS && offset < from + SUSPECTED_OFFSETS);
    return same ? [lane, from, count + 1] : [lane, offset, 1];
  });
}

/** Lets one trial run at a time in a silo. */
export class TrialQueue {
  #last: Promise<void> = Promise.resolve();

  /** Resolves, when it is the caller's turn, with what ends that turn. */
  enter(): Promise<() => void> {
    const ended = new AbortController();
    const turn = this.#last.then(() => () => ended.abort());
    this.#last = turn.then(() => sleep(MAX_TRIAL_MS, ended.signal));
    return turn;
  }
}

/** What the suspects of a track need. */
export interface TrialParts {
  readonly queue: TrialQueue;
  readonly attempts: number;
  readonly logger: Logger;
  readonly partition: number;
  /** Where the partition ended when the track was taken up. What came later cannot have caused the deaths before. */
  readonly end: number;
  save(): Promise<void>;
}

/** Ends a trial. `died` is for a handler whose own silo, another than this, has gone. */
export type EndTrial = (died: boolean) => void;

/** One track's events that may have ended a process. */
export class Suspects {
  readonly #parts: TrialParts;
  readonly #deaths: Map<string | null, readonly [offset: number, deaths: number]>;
  readonly #trials: Map<string | null, readonly [offset: number, deaths: number]>;
  readonly #running = new Set<string>();

  constructor(parts: TrialParts, { deaths = [], trials = [] }: Evidence) {
    this.#parts = parts;
    this.#deaths = new Map(deaths.map(([lane, ...rest]) => [lane, rest]));
    this.#trials = new Map(trials.map(([lane, ...rest]) => [lane, rest]));
  }

  /** Whether the event has to run alone. */
  includes(lane: string, offset: number): boolean {
    if (this.#deaths.size + this.#trials.size === 0) return false;
    return (
      this.#trials.get(lane)?.[0] === offset ||
      this.#covers(lane, offset) ||
      (offset < this.#parts.end && this.#covers(null, offset))
    );
  }

  /** The error that makes the event a dead letter, once it has used up its attempts. */
  verdict(lane: string, offset: number): MillraceError | undefined {
    const deaths = this.deathsOf(lane, offset);
    if (deaths < Math.max(MIN_DEATHS_ALONE, this.#parts.attempts)) return undefined;
    const message = `The process ended ${deaths} times while this event's handler ran alone.`;
    return Object.assign(new MillraceError('HANDLER_CRASHED', message), { deaths });
  }

  deathsOf(lane: string, offset: number): number {
    const [at, deaths = 0] = this.#trials.get(lane) ?? [];
    return at === offset ? deaths : 0;
  }

  /** Resolves once the event may run: no other trial is running, and the store counts it as a death until told otherwise. */
  async begin(lane: string, offset: number, fields: object): Promise<EndTrial> {
    const { queue, logger, partition, save } = this.#parts;
    const leave = await queue.enter();
    const deaths = this.deathsOf(lane, offset);
    if (deaths > 0)
      logger.error(
        { ...fields, partition, offset, deaths },
        'A process ended while this event’s handler ran alone. It is tried again.',
      );
    const end: EndTrial = (died) => {
      this.#running.delete(lane);
      if (!died && deaths > 0) this.#trials.set(lane, [offset, deaths]);
      else if (!died) this.#trials.delete(lane);
      // Were the next one to end the process first, this one would be blamed too.
      void save().catch(ignore).then(leave);
    };
    this.#trials.set(lane, [offset, deaths + 1]);
    this.#running.add(lane);
    await save().catch((error: unknown) => {
      end(false);
      throw error;
    });
    return end;
  }

  /** Another silo has died with the lane's events from `offset` on. */
  died(lane: string, offset: number): void {
    const known = this.#deaths.get(lane);
    const [, ...counted] = oneMoreDeath({ deaths: known && [[lane, ...known]] }, [[lane, offset]])[0] as Deaths[number];
    this.#deaths.set(lane, counted);
  }

  /** Forgets what has been passed, and gives the rest. A track that is `closed` has not died in its running trials. */
  evidence(resumeAt: (lane: string | null) => number, closed: boolean): Evidence {
    for (const [lane, [offset, count]] of this.#deaths) {
      const span = count < DEATHS_BEFORE_TRIALS ? 1 : SUSPECTED_OFFSETS;
      if (resumeAt(lane) >= Math.min(offset + span, Math.max(offset + 1, this.#parts.end))) this.#deaths.delete(lane);
    }
    for (const [lane, [offset]] of this.#trials) if (resumeAt(lane) > offset) this.#trials.delete(lane);
    const deaths: Deaths = closed ? [] : [...this.#deaths].map(([lane, known]) => [lane, ...known]);
    const trials: Deaths = [...this.#trials]
      .map(
        ([lane, [offset, count]]) =>
          [lane, offset, count - Number(closed && this.#running.has(lane as string))] as const,
      )
      .filter(([, , count]) => count > 0);
    return { ...(deaths.length > 0 && { deaths }), ...(trials.length > 0 && { trials }) };
  }

  #covers(lane: string | null, offset: number): boolean {
    const [from = 0, deaths = 0] = this.#deaths.get(lane) ?? [];
    return deaths >= DEATHS_BEFORE_TRIALS && offset < from + SUSPECTED_OFFSETS;
  }
}
