import {
  MillraceError,
  type StartOptions,
  type Stream,
  type StreamEvent,
  type Subscription,
  type Token,
} from 'millrace';
import type { Context } from './context.ts';
import type { Disclose } from './disclosure.ts';
import { toJson } from './json.ts';
import type { Holder } from './outflow.ts';
import type { Problem } from './problem.ts';
import { textOf, type Wish } from './query.ts';

export type FrameType = 'start' | 'item' | 'error' | 'complete' | 'position' | 'gap' | 'problem';

/** A reader's connection: Server-Sent Events or a WebSocket. */
export interface Link {
  /** The bytes that have been sent, and that the system has not taken yet. */
  readonly waitingBytes: number;
  /** `json` has no line breaks. `flushed` is called when the system has taken the frame, or the link has broken. */
  send(type: FrameType, id: string | undefined, json: string, flushed: () => void): void;
  /** Shows that the link is alive. */
  pulse(): void;
  /** Ends it after what is waiting. */
  end(problem: Problem): void;
  destroy(): void;
}

/** What a reader is told of the error that ends its feed, and of a producer's error mark. */
interface Explain {
  problem(error: unknown): Problem;
  readonly mark: Disclose;
}

const ignore = (): void => {};

/** What a frame costs while it waits, beside its text. */
const FRAME_BYTES = 512;
/** A reader with nothing waiting may always have a frame this small, so that others' backlog does not delay it. */
const SMALL_FRAME_BYTES = 4096;
/** A feed that found no room is not worth resuming for less. */
const RESUME_BYTES = 64 * 1024;

/** Where a feed that has no positions goes on, when it cannot resume. Any other has really lost events, and ends. */
function afterGap({ from }: StartOptions, error: unknown): StartOptions | undefined {
  const code = error instanceof MillraceError ? error.code : undefined;
  if (code === 'NOT_SUPPORTED') return {};
  // The time 0 is a position: the start of the log.
  return code === 'TOKEN_EXPIRED' && from instanceof Date && from.getTime() > 0 ? { from: 'earliest' } : undefined;
}

/**
 * Feeds one link from one stream. Its handler never waits for the link, since that would hold up `drain`, `stop` and a simple
 * stream's producers. When the link is full it unsubscribes, and once that has emptied it subscribes again after the
 * last event that it sent, so the log is the only buffer. It does the same while the gateway as a whole is full.
 */
export class Reader implements Holder {
  movedAt = performance.now();
  readonly #context: Context;
  readonly #stream: Stream<unknown>;
  readonly #wish: Wish;
  readonly #link: Link;
  readonly #explain: Explain;
  /** Stands for the current subscription, so that what an earlier one still delivers is ignored. */
  #feed: { handle?: Subscription } | undefined;
  #position: StartOptions;
  #state: 'opening' | 'flowing' | 'paused' | 'crowded out' | 'ended' = 'opening';
  #unflushed = 0;

  constructor(context: Context, stream: Stream<unknown>, wish: Wish, link: Link, explain: Explain) {
    this.#context = context;
    this.#stream = stream;
    this.#wish = wish;
    this.#link = link;
    this.#explain = explain;
    this.#position = wish.start;
  }

  start(): void {
    void this.#subscribe(this.#wish.resuming);
  }

  /** Runs at every heartbeat. */
  tend(): void {
    if (this.#unflushed === 0) {
      this.#sendPosition();
      if (this.#state === 'flowing' || this.#state === 'crowded out') this.#link.pulse();
    } else if (performance.now() - this.movedAt > this.#context.limits.stalledMs) this.#link.destroy();
  }

  /** Tells the other side why it ends. */
  fail(error: unknown): void {
    if (this.#state === 'ended') return;
    this.#sendPosition();
    this.#stop();
    this.#link.end(this.#explain.problem(error));
  }

  destroy(): void {
    this.#stop();
    this.#context.outflow.remove(this);
    this.#link.destroy();
  }

  #stop(): void {
    this.#state = 'ended';
    this.#context.outflow.stopAwaiting(this.#resume);
    this.#unsubscribe();
  }

  async #subscribe(mayGap: boolean, isGap = false): Promise<void> {
    const feed: { handle?: Subscription } = {};
    this.#feed = feed;
    // For a stream that has no positions, the time is the nearest thing.
    const asked = Object.keys(this.#position).length === 0 ? { from: new Date() } : this.#position;
    const announce = (): void => {
      if (this.#state === 'opening') {
        // A reader that leaves before its first event needs something to come back with.
        const position = feed.handle?.position?.();
        const token = textOf(position ?? asked);
        this.#position = position ?? this.#position;
        this.#send('start', token, toJson({ type: 'start', token }));
      }
      if (isGap) this.#send('gap', undefined, '{"type":"gap"}');
      isGap = false;
      this.#state = 'flowing';
    };
    const pass = (type: FrameType, event: StreamEvent, fields?: object): unknown => {
      if (this.#feed !== feed) return undefined;
      // An event can come a moment before the handle, which knows where the feed starts.
      if (feed.handle === undefined && this.#state === 'opening') return opened.then(() => pass(type, event, fields));
      announce();
      try {
        this.#offer(type, event.token, this.#context.frames.textOf(type, event, fields));
      } catch (error) {
        this.fail(error);
      }
      return undefined;
    };
    const observer = {
      next: (item: unknown, event: StreamEvent) => pass('item', event, { item: item ?? null }),
      error: (error: Error, event: StreamEvent) => pass('error', event, { error: this.#explain.mark(error) }),
      complete: (event: StreamEvent) => pass('complete', event),
      ended: (reason: MillraceError) => this.#feed === feed && this.fail(reason),
    };
    const open = async (): Promise<void> => {
      feed.handle = await this.#stream.subscribe(observer, { ...this.#position, filter: this.#wish.filter });
    };
    const opened = open();
    try {
      await opened;
      if (this.#feed === feed) announce();
      else feed.handle?.close().catch(ignore);
    } catch (error) {
      if (this.#feed !== feed) return;
      const instead = mayGap ? afterGap(this.#position, error) : undefined;
      if (instead === undefined) return this.fail(error);
      this.#position = instead;
      return this.#subscribe(false, true);
    }
  }

  /** Retention would in time pass the last token of a quiet stream, or of one whose events the filter drops. */
  #sendPosition(): void {
    const position = this.#state === 'flowing' ? this.#feed?.handle?.position?.() : undefined;
    if (position?.after === undefined || position.after === this.#position.after) return;
    this.#position = position;
    const token = textOf(position);
    this.#send('position', token, toJson({ type: 'position', token }));
  }

  /** Sends an event if there is room for it, and pauses the feed if there is none for the next. */
  #offer(type: FrameType, token: Token, json: string): void {
    const { outflow, limits } = this.#context;
    const bytes = json.length + FRAME_BYTES;
    if (!outflow.hasRoom(bytes) && (this.#unflushed > 0 || bytes > SMALL_FRAME_BYTES)) {
      this.#position = { from: token };
      this.#pause('crowded out');
      outflow.awaitRoom(Math.max(bytes, RESUME_BYTES), this.#resume);
      return;
    }
    this.#send(type, token, json);
    this.#position = { after: token };
    if (this.#link.waitingBytes > limits.readerBytes) this.#pause('paused');
  }

  #send(type: FrameType, id: string | undefined, json: string): void {
    const { outflow } = this.#context;
    const bytes = json.length + FRAME_BYTES;
    if (this.#unflushed++ === 0) this.movedAt = performance.now();
    outflow.add(this, bytes);
    this.#link.send(type, id, json, () => {
      outflow.remove(this, bytes);
      this.movedAt = performance.now();
      if (--this.#unflushed === 0 && this.#state === 'paused') this.#resume();
    });
  }

  #pause(state: 'paused' | 'crowded out'): void {
    this.#state = state;
    this.#unsubscribe();
  }

  readonly #resume = (): void => {
    this.#state = 'flowing';
    void this.#subscribe(true);
  };

  #unsubscribe(): void {
    this.#feed?.handle?.close().catch(ignore);
    this.#feed = undefined;
  }
}
