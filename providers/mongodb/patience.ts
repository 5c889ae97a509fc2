import { setTimeout as delay } from 'node:timers/promises';
import type { MongoClient } from 'mongodb';
import { abortable } from '../../core/waiting.ts';
import type { Waits } from './client.ts';

const CHECK_MS = 250;
const PAUSE_MS = 100;
const NO_SERVER = 'MongoServerSelectionError';
const NOT_PRIMARY = new Set([91, 189, 10_107, 11_600, 11_602, 13_435, 13_436]);

/** A member says that it is not the primary, or that it has stepped down or is shutting down. */
export const isNotPrimary = (error: unknown): boolean => NOT_PRIMARY.has(Object(error).code);

/** A frozen primary says nothing, and the driver goes on choosing it until it hears of the next. */
function mayBeElection(error: unknown): boolean {
  return isNotPrimary(error) || /^Mongo(NetworkTimeout|PoolCleared)Error$/.test(Object(error).name);
}

export const foundNoServer = (error: unknown): boolean => Object(error).name === NO_SERVER;

/** Decides how long a request waits: through an election, but not for a deployment of which no member answers. */
export class Patience {
  readonly #waits: Waits;
  /** Since when no member has answered, and the last reason. */
  #silence: { since: number; reason: string | undefined } | undefined = { since: 0, reason: undefined };

  constructor(client: MongoClient, waits: Waits) {
    this.#waits = waits;
    client.on('topologyDescriptionChanged', ({ newDescription }) => {
      const members = [...newDescription.servers.values()];
      const reason = members.find(({ error }) => error)?.error?.message;
      const since = this.#silence?.since ?? performance.now();
      // The driver forgets what a member is when it says that it is not the primary, though that is an answer too.
      const answers = members.some(({ type, error }) => type !== 'Unknown' || isNotPrimary(error));
      this.#silence = answers ? undefined : { since, reason };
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
    const began = performance.now();
    const late = new AbortController();
    const timer = setInterval(() => {
      const reason = this.#reasonToGiveUp(began);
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

  #reasonToGiveUp(began: number): Error | undefined {
    const { timeoutMs, primaryMs, silenceMs } = this.#waits;
    const now = performance.now();
    if (this.#silence !== undefined && now - Math.max(began, this.#silence.since) >= silenceMs) {
      const message = this.#silence.reason ?? `no server answered within ${silenceMs} ms`;
      return Object.assign(new Error(message), { name: NO_SERVER });
    }
    const limitMs = timeoutMs + primaryMs;
    return now - began >= limitMs ? new Error(`no answer within ${limitMs} ms`) : undefined;
  }
}
