import type { Socket } from 'node:net';
import { MillraceError, messageOf } from '../errors.ts';
import { pack, unpackAll } from '../values/codec.ts';
import { describeError, type ErrorDetails, reviveError } from '../values/error-details.ts';
import { aborted, deferred, isThenable } from '../waiting.ts';
import { type FrameReader, frameOf, protocolError } from './frames.ts';
import { checkWeight, type HeapShare, weigh } from './weight.ts';

const MAX_MESSAGE_BYTES = 16 * 2 ** 20;
/** Messages of one tick share a frame, which is sent early once it is this large. */
const FULL_FRAME_BYTES = 256 * 1024;
/** Or once it has this many, so that the other side works on those while this one makes more. */
const FULL_FRAME_MESSAGES = 32;
/** With this much unsent, requests are refused, and the listening side stops reading until the other has caught up. */
const MAX_UNSENT_BYTES = 64 * 2 ** 20;
const MAX_OPEN_REQUESTS = 250_000;
/** The memory that a request takes while it is served, beside its payload. */
const REQUEST_WEIGHT = 2048;
const PING_INTERVAL_MS = 1000;
/** Counted in pings and not by the clock, so that a pause of our own is not taken for the other side's silence. */
const MAX_SILENT_PINGS = 10;

const [REQUEST, REPLY, FAILURE, PING, GO_AWAY, CANCEL] = [0, 1, 2, 3, 4, 5];

/** Answers one request, in the order of arrival. One that can be cancelled has a signal, which also aborts if the connection ends. */
export type Serve = (operation: string, payload: unknown, id: number, signal: AbortSignal | undefined) => unknown;

interface Pending {
  resolve(value: unknown): void;
  reject(error: unknown): void;
}

/** Requests and replies in both directions over one authenticated socket. */
export class Connection {
  /** Resolves with the reason, and never rejects. */
  readonly closed: Promise<MillraceError>;
  /** False once it should get no new requests: it has closed, or one side is stopping. */
  usable = true;
  /** The id of the latest request that was sent. */
  lastId = 0;
  silentPings = 0;
  /** Where the requests that it is serving are counted, if anywhere. */
  share: HeapShare | undefined;
  readonly #socket: Socket;
  readonly #reader: FrameReader;
  readonly #listening: boolean;
  readonly #pending = new Map<number, Pending>();
  readonly #closed = deferred<MillraceError>();
  readonly #retireListeners = new Set<() => void>();
  readonly #cancellable = new Map<number, AbortController>();
  #serve!: Serve;
  #serving = 0;
  #parts: Uint8Array[] = [];
  #partBytes = 0;
  #timer: NodeJS.Timeout | undefined;
  #reason: MillraceError | undefined;

  constructor(socket: Socket, reader: FrameReader, listening: boolean) {
    this.#socket = socket;
    this.#reader = reader;
    this.#listening = listening;
    this.closed = this.#closed.promise;
    reader.maxFrameBytes = MAX_MESSAGE_BYTES + FULL_FRAME_BYTES;
  }

  start(serve: Serve): void {
    const socket = this.#socket;
    this.#serve = serve;
    this.#timer = setInterval(() => this.#ping(), PING_INTERVAL_MS).unref();
    socket.on('close', () => this.close(socket.errored ?? 'the other side hung up'));
    socket.on('drain', () => socket.resume());
    socket.on('data', (chunk: Buffer) => {
      this.silentPings = 0;
      this.#reader.push(chunk);
      this.#read();
    });
    if (socket.destroyed) this.close('the other side hung up');
    socket.resume();
    this.#read();
  }

  /** If it throws, nothing was sent. If the promise rejects with `SILO_LOST`, the request may have been served. */
  request(operation: string, payload: unknown, signal?: AbortSignal): Promise<unknown> {
    if (signal?.aborted) throw aborted(signal);
    if (this.#reason !== undefined) throw this.#reason;
    if (this.#socket.writableLength >= MAX_UNSENT_BYTES) {
      throw new MillraceError(
        'OVERLOADED',
        `${this.#socket.writableLength} bytes are waiting for the network. Await your calls.`,
      );
    }
    this.#send([REQUEST, this.lastId + 1, operation, payload, signal !== undefined]);
    const id = ++this.lastId;
    const reply = new Promise((resolve, reject) => this.#pending.set(id, { resolve, reject }));
    if (signal === undefined) return reply;
    const cancel = (): void => this.#send([CANCEL, id]);
    signal.addEventListener('abort', cancel, { once: true });
    return reply.finally(() => signal.removeEventListener('abort', cancel));
  }

  /** Asks the other side to send no more requests, and to hang up once all are answered. */
  goAway(): void {
    this.#send([GO_AWAY]);
  }

  /** The same from this side: it hangs up once all requests are answered. */
  retire(): void {
    this.#makeUnusable();
    this.#hangUpIfDone();
  }

  close(cause: unknown): void {
    if (this.#reason !== undefined) return;
    const message = `The connection ended (${messageOf(cause)}), so what was sent over it may or may not have happened.`;
    this.#reason = new MillraceError('SILO_LOST', message, { cause });
    this.#makeUnusable();
    clearInterval(this.#timer);
    this.#socket.destroy();
    this.#closed.resolve(this.#reason);
    for (const { reject } of this.#pending.values()) reject(this.#reason);
    this.#pending.clear();
    for (const controller of this.#cancellable.values()) controller.abort(this.#reason);
  }

  /** Calls `listener` soon after it stops being usable. Gives a function that takes the listener away. */
  onRetire(listener: () => void): () => void {
    if (this.usable) this.#retireListeners.add(listener);
    else queueMicrotask(listener);
    return () => this.#retireListeners.delete(listener);
  }

  #makeUnusable(): void {
    this.usable = false;
    for (const listener of this.#retireListeners) queueMicrotask(listener);
    this.#retireListeners.clear();
  }

  #ping(): void {
    if (++this.silentPings > MAX_SILENT_PINGS) this.close(`nothing was heard for ${MAX_SILENT_PINGS} seconds`);
    else this.#send([PING]);
  }

  #send(message: readonly unknown[]): void {
    if (this.#reason !== undefined) return;
    const bytes = pack(message);
    if (bytes.length > MAX_MESSAGE_BYTES) {
      throw new MillraceError(
        'TOO_LARGE',
        `A message between processes may weigh ${MAX_MESSAGE_BYTES} bytes, and this one weighs ${bytes.length}.`,
      );
    }
    if (this.#parts.push(bytes) === 1) setImmediate(this.#flush);
    this.#partBytes += bytes.length;
    if (this.#partBytes >= FULL_FRAME_BYTES || this.#parts.length === FULL_FRAME_MESSAGES) this.#flush();
  }

  readonly #flush = (): void => {
    const socket = this.#socket;
    if (this.#parts.length > 0 && socket.writable) socket.write(frameOf(this.#parts, this.#partBytes));
    this.#parts = [];
    this.#partBytes = 0;
    // Only one side ever pauses, or each could wait for the other to read.
    if (this.#listening && socket.writableLength >= MAX_UNSENT_BYTES) socket.pause();
  };

  #read(): void {
    try {
      for (let frame = this.#reader.next(); frame !== undefined; frame = this.#reader.next()) {
        // Values travel as bytes, which are weighed by whoever decodes them. This is for what surrounds them.
        if (frame.length > 2 * FULL_FRAME_BYTES) checkWeight(weigh(frame));
        for (const message of unpackAll(frame)) if (this.#reason === undefined) this.#receive(message);
      }
    } catch (cause) {
      this.close(protocolError(`A frame could not be read: ${messageOf(cause)}`, cause));
    }
  }

  #receive(message: unknown): void {
    const [kind, id, first, second, cancellable] = message as [number, number, unknown, unknown, unknown];
    if (kind === REQUEST && typeof id === 'number' && typeof first === 'string') {
      if (cancellable === true) this.#cancellable.set(id, new AbortController());
      this.#answer(id, first, second);
    } else if (kind === CANCEL) {
      this.#cancellable.get(id)?.abort();
    } else if (kind === REPLY || kind === FAILURE) {
      const pending = this.#pending.get(id);
      if (pending === undefined) throw protocolError('A reply answers no request.');
      if (kind === REPLY) pending.resolve(first);
      else pending.reject(reviveError(JSON.parse(first as string) as ErrorDetails));
      this.#pending.delete(id);
      this.#hangUpIfDone();
    } else if (kind === GO_AWAY) {
      this.retire();
    } else if (kind !== PING) {
      throw protocolError('A message is of no known kind.');
    }
  }

  #answer(id: number, operation: string, payload: unknown): void {
    const fail = (error: unknown): void => {
      this.#send([FAILURE, id, JSON.stringify(describeError(error))]);
      this.#served(id);
    };
    const reply = (value: unknown): void => {
      try {
        this.#send([REPLY, id, value]);
      } catch (error) {
        fail(error);
        return;
      }
      this.#served(id);
    };
    if (this.share !== undefined) this.share.held += REQUEST_WEIGHT;
    try {
      if (++this.#serving > MAX_OPEN_REQUESTS) {
        throw new MillraceError(
          'OVERLOADED',
          `One connection may have ${MAX_OPEN_REQUESTS} requests open. Await your calls.`,
        );
      }
      const result = this.#serve(operation, payload, id, this.#cancellable.get(id)?.signal);
      if (isThenable(result)) result.then(reply, fail);
      else reply(result);
    } catch (error) {
      fail(error);
    }
  }

  #served(id: number): void {
    this.#serving--;
    if (this.share !== undefined) this.share.held -= REQUEST_WEIGHT;
    this.#cancellable.delete(id);
    this.#hangUpIfDone();
  }

  #hangUpIfDone(): void {
    if (this.usable || this.#pending.size > 0 || this.#serving > 0) return;
    this.#flush();
    this.#socket.end();
  }
}
