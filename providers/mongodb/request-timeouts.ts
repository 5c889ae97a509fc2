import { setTimeout as delay } from 'node:timers/promises';
import type { MongoClient } from 'mongodb';
import { abortable } from '../../core/waiting.ts';
import type { Waits } from './client.ts';

const CHECK_MS = 250;
const PAUSE_MS = 100;
const NO_SERVER = 'MongoServerSelectionError';
const NO_ANSWER = 'NoAnswerError';
const NOT_PRIMARY = new Set([91, 189, 10_107, 11_600, 11_602, 13_435, 13_436]);

/** A member says that it is not the primary, or that it has stepped down or is shutting down. */
export const isNotPrimary = (error: unknown): boolean => NOT_PRIMARY.has(Object(error).code);

/** A primary that is dead or frozen says nothing, and the driver goes on choosing it until it hears of the next. */
const UNANSWERED = new Set([
  NO_ANSWER,
  'MongoNetworkError',
  'MongoNetworkTimeoutError',
  'MongoPoolClearedError',
  'MongoWaitQueueTimeoutError',
  'PoolClearedOnNetworkError',
]);

const mayBeElection = (error: unknown): boolean => isNotPrimary(error) || UNANSWERED.has(Object(error).name);

const failure = (name: string, message: string): Error => Object.assign(new Error(message), { name });

/** One unbroken stretch in which a server takes writes. */
interface Term {
  readonly address: string;
}

export const foundNoServer = (error: unknown): boolean => Object(error).name === NO_SERVER;

/** Decides how long a request waits: through an election, but not for a deployment of which no member answers. */
export class RequestTimeouts {
  readonly #waits: Waits;
  /** Since when no member has answered, and the last reason. */
  #silence: { since: number; reason: string | undefined } | undefined = { since: 0, reason: undefined };
  #term: Term | undefined;

  constructor(client: MongoClient, waits: Waits) {
    this.#waits = waits;
    client.on('topologyDescriptionChanged', ({ newDescription }) => {
      const members = [...newDescription.servers.values()];
      const reason = members.find(({ error }) => error)?.error?.message;
      const since = this.#silence?.since ?? performance.now();
      // The driver forgets what a member is when it says that it is not the primary, though that is an answer too.
      const answers = members.some(({ type, error }) => type !== 'Unknown' || isNotPrimary(error));
      this.#silence = answers ? undefined : { since, reason };
      const writable = members.filter(({ isWritable }) => isWritable);
      if (!writable.some(({ address }) => address === this.#term?.address)) this.#term = writable[0];
    });
  }

  /** Repeats a request that a change of primary has refused. The driver does so once at most, and for no command. */
  async throughElection<T>(request: () => Promise<T>, began = performance.now()): Promise<T> {
    for (;;) {
      try {
        return await request();
      } catch (error) {
        if (!mayBeElection(error) || performance.now() - began >= this.#waits.primaryMs) throw error;
        await delay(PAUSE_MS * (1 + Math.random()));
      }
    }
  }

  /**
   * When a socket does not take a request at once, the driver waits for its 'drain' or 'error' event. A socket that has
   * just closed, or that the driver's own timeout destroys, sends neither. Only the signal ends that wait, and gives the
   * connection's place in the pool back.
   */
  async bounded<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const [began, term] = [performance.now(), this.#term];
    const late = new AbortController();
    const timer = setInterval(() => {
      const reason = this.#reasonToGiveUp(began, term);
      if (reason !== undefined) late.abort(reason);
    }, CHECK_MS).unref();
    try {
      return await abortable(late.signal, () => request(late.signal));
    } catch (error) {
      throw late.signal.aborted ? late.signal.reason : error;
    } finally {
      clearInterval(timer);
    }
  }

  #reasonToGiveUp(began: number, term: Term | undefined): Error | undefined {
    const { timeoutMs, primaryMs, silenceMs } = this.#waits;
    const now = performance.now();
    if (this.#silence !== undefined && now - Math.max(began, this.#silence.since) >= silenceMs) {
      return failure(NO_SERVER, this.#silence.reason ?? `no server answered within ${silenceMs} ms`);
    }
    if (term !== undefined && this.#term !== undefined && term.address !== this.#term.address) {
      return failure(NO_ANSWER, `no answer from ${term.address}, which is no longer the primary`);
    }
    const limitMs = timeoutMs + (term !== undefined && term === this.#term ? silenceMs : primaryMs);
    return now - began >= limitMs ? failure(NO_ANSWER, `no answer within ${limitMs} ms`) : undefined;
  }
}
