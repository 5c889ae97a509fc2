import type { ClientSession, Db, Document, FindOptions, MongoClient, Timestamp } from 'mongodb';
import { type ErrorCode, MillraceError, messageOf } from '../../core/errors.ts';
import { abortable, ignore } from '../../core/waiting.ts';
import { DEFAULT_TIMEOUT_MS, type MongoStoreOptions } from './options.ts';
import { redact } from './secrets.ts';

export const DUPLICATE_KEY = 11_000;
const MAX_SERVER_WAIT_MS = 5000;
const MAJORITY = { level: 'majority' } as const;

/** What a write command says of its statements. */
export interface WriteReply {
  readonly writeErrors?: readonly { readonly index: number; readonly code: number; readonly errmsg: string }[];
  /** The command was sent twice, so a statement that was refused may have been applied the first time. */
  readonly resent: boolean;
}

/** A change stream. `next` gives nothing if no change comes for a while. */
export interface Changes<T> {
  next(): Promise<T | null>;
  close(): void;
}

type Query = (options: { session: ClientSession; signal: AbortSignal }) => { toArray(): Promise<Document[]> };

async function loadDriver(): Promise<typeof import('mongodb')> {
  try {
    return await import('mongodb');
  } catch (cause) {
    throw new MillraceError('DRIVER_MISSING', 'mongoStore needs the MongoDB driver. Run: npm install mongodb', {
      cause,
    });
  }
}

/** One database, written and read by majority, with a bound on every wait and no credentials in its errors. */
export class Connection {
  readonly timeoutMs: number;
  readonly #url: string;
  readonly #client: MongoClient;
  readonly #db: Db;
  #lastWrite: Timestamp | undefined;

  static async create(options: MongoStoreOptions): Promise<Connection> {
    const { MongoClient } = await loadDriver();
    const timeoutMs = options.timeoutMs ?? DEFAULT_TIMEOUT_MS;
    try {
      const client = new MongoClient(options.url, {
        readPreference: 'primary',
        serverSelectionTimeoutMS: Math.min(timeoutMs, MAX_SERVER_WAIT_MS),
        connectTimeoutMS: timeoutMs,
        socketTimeoutMS: timeoutMs,
        waitQueueTimeoutMS: timeoutMs,
      });
      return new Connection(client, options, timeoutMs);
    } catch (error) {
      // The parser quotes the piece that it stumbled on, which in a malformed URL may be part of the password.
      const cause = redact(error, options.url, { malformed: true });
      const advice = 'Percent-encode any of : / ? # [ ] @ % in the user name and password.';
      throw new MillraceError('INVALID_OPTION', `mongoStore options.url was refused: ${cause.message}. ${advice}`, {
        cause,
      });
    }
  }

  private constructor(client: MongoClient, options: MongoStoreOptions, timeoutMs: number) {
    this.timeoutMs = timeoutMs;
    this.#url = options.url;
    this.#client = client;
    this.#db = client.db(options.database);
  }

  /** Resolves with whether the server stands alone, outside any replica set. */
  async connect(): Promise<{ standalone: boolean }> {
    await this.#client.connect();
    const hello = await this.#bounded((signal) => this.#db.command({ hello: 1 }, { signal }));
    return { standalone: hello.setName === undefined && hello.msg !== 'isdbgrid' };
  }

  /** Runs `work`, and turns the driver's errors into ours. */
  async guard<T>(code: ErrorCode, doing: string, work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      if (error instanceof MillraceError) throw error;
      const { srvHost, hosts } = this.#client.options;
      const server = `MongoDB at ${srvHost ?? hosts.join(',')} (database ${this.#db.databaseName})`;
      const cause = redact(error, this.#url);
      throw new MillraceError(code, `Could not ${doing} ${server}: ${messageOf(cause)}`, { cause });
    }
  }

  /**
   * Runs a write command until a majority has it in its journal. If the outcome is unknown, `command(true)` is sent
   * too, and must be harmless after the first. These are plain commands because `bulkWrite` hides a failed write
   * concern behind any refused statement, and its retries do not work on every kind of server.
   */
  async write(command: (resend: boolean) => Document): Promise<WriteReply> {
    try {
      return await this.#send(command(false), false);
    } catch (error) {
      if (error instanceof Error && error.name === 'MongoServerSelectionError') throw error;
      return await this.#send(command(true), true);
    }
  }

  /** A write whose statements can all be repeated, and of which none may be refused. */
  async apply(command: Document): Promise<void> {
    const [refusal] = (await this.write(() => command)).writeErrors ?? [];
    if (refusal !== undefined) throw new Error(refusal.errmsg);
  }

  async #send(command: Document, resent: boolean): Promise<WriteReply> {
    const writeConcern = { w: 'majority', j: true, wtimeout: this.timeoutMs };
    const reply = await this.#bounded((signal) => this.#db.command({ ...command, writeConcern }, { signal }));
    if (reply.writeConcernError !== undefined) throw new Error(reply.writeConcernError.errmsg);
    const time: Timestamp | undefined = reply.operationTime;
    if (time !== undefined && !this.#lastWrite?.greaterThan(time)) this.#lastWrite = time;
    return { writeErrors: reply.writeErrors, resent };
  }

  find<T>(collection: string, filter: Document, options: FindOptions & { limit: number }): Promise<T[]> {
    // Without a batch size the server stops at 101 documents, which costs another round trip.
    const all = { ...options, batchSize: options.limit + 1, readConcern: MAJORITY };
    return this.#read((own) => this.#db.collection(collection).find(filter, { ...all, ...own }));
  }

  aggregate<T>(collection: string, pipeline: Document[]): Promise<T[]> {
    const options = { batchSize: 10_000, readConcern: MAJORITY };
    return this.#read((own) => this.#db.collection(collection).aggregate(pipeline, { ...options, ...own }));
  }

  async #read<T>(query: Query): Promise<T[]> {
    // A primary that was just elected may not yet count our last write as committed. This makes it wait until it does.
    const session = this.#client.startSession({ causalConsistency: true });
    if (this.#lastWrite !== undefined) session.advanceOperationTime(this.#lastWrite);
    try {
      return (await this.#bounded((signal) => query({ session, signal }).toArray())) as T[];
    } finally {
      await session.endSession();
    }
  }

  /**
   * When a socket does not take a request at once, the driver waits for its 'drain' or 'error' event. A socket that has
   * just closed, or that the driver's own timeout destroys, sends neither. Only the signal ends that wait, and gives the
   * connection's place in the pool back.
   */
  async #bounded<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const limitMs = this.timeoutMs + Math.min(this.timeoutMs, MAX_SERVER_WAIT_MS);
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), limitMs).unref();
    try {
      return await abortable(late.signal, () => request(late.signal));
    } catch (error) {
      throw late.signal.aborted ? new Error(`no answer within ${limitMs} ms`) : error;
    } finally {
      clearTimeout(timer);
    }
  }

  watch<T extends Document>(collection: string, pipeline: Document[], waitMs: number): Changes<T> {
    const maxAwaitTimeMS = Math.min(waitMs, Math.floor(this.timeoutMs / 2));
    const stream = this.#db.collection(collection).watch<Document, T>(pipeline, { maxAwaitTimeMS });
    // A change stream takes no signal, so one that hangs can only be left behind.
    return { next: () => this.#bounded(() => stream.tryNext()), close: () => void stream.close().catch(ignore) };
  }

  close(): Promise<void> {
    return this.#client.close();
  }
}
