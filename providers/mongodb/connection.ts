import type { ClientSession, Db, Document, FindOptions, MongoClient, Timestamp } from 'mongodb';
import { type ErrorCode, MillraceError, messageOf } from '../../core/errors.ts';
import { ignore } from '../../core/waiting.ts';
import { createClient, type Waits } from './client.ts';
import type { MongoStoreOptions } from './options.ts';
import { foundNoServer, isNotPrimary, RequestTimeouts } from './request-timeouts.ts';
import { redact } from './secrets.ts';

export const DUPLICATE_KEY = 11_000;
const MAJORITY = { level: 'majority' } as const;

/** What a write command says of its statements. */
export interface WriteReply {
  readonly writeErrors?: readonly { readonly index: number; readonly code: number; readonly errmsg: string }[];
  /** The command was sent twice, so a statement that was refused may have been applied the first time. */
  readonly resent: boolean;
}

/** What the server's clock says, in milliseconds since the epoch. */
export interface ServerTime {
  readonly now: number;
  /** The latest time at which it ever wrote, even if its clock has gone back since. A standalone server does not know. */
  readonly latest: number | undefined;
}

/** A change stream. `next` gives nothing if no change comes for a while. */
export interface Changes<T> {
  next(): Promise<T | null>;
  close(): void;
}

type Query = (options: { session: ClientSession; signal: AbortSignal }) => { toArray(): Promise<Document[]> };

/** One database, written and read by majority, with a bound on every wait and no credentials in its errors. */
export class Connection {
  readonly waits: Waits;
  readonly #timeouts: RequestTimeouts;
  readonly #url: string;
  readonly #client: MongoClient;
  readonly #db: Db;
  #lastWrite: Timestamp | undefined;

  static async create(options: MongoStoreOptions): Promise<Connection> {
    const { client, waits } = await createClient(options);
    return new Connection(client, options, waits);
  }

  private constructor(client: MongoClient, options: MongoStoreOptions, waits: Waits) {
    this.waits = waits;
    this.#url = options.url;
    this.#client = client;
    this.#db = client.db(options.database);
    this.#timeouts = new RequestTimeouts(client, waits);
  }

  /** Resolves with whether the server stands alone, outside any replica set. */
  async connect(): Promise<{ standalone: boolean }> {
    const connecting = this.#client.connect();
    await this.#timeouts
      .bounded(() => connecting)
      .catch((error) => {
        // Connecting takes no signal, so it may yet succeed after the client has been closed.
        connecting.then(() => this.close()).catch(ignore);
        throw error;
      });
    const hello = await this.#hello();
    return { standalone: hello.setName === undefined && hello.msg !== 'isdbgrid' };
  }

  async time(): Promise<ServerTime> {
    const { localTime, operationTime } = await this.#hello();
    return { now: localTime.getTime(), latest: operationTime && (operationTime as Timestamp).high * 1000 };
  }

  /** The names of the database's collections. */
  async collections(): Promise<string[]> {
    const list = (signal: AbortSignal) => this.#db.listCollections({}, { nameOnly: true, signal }).toArray();
    return (await this.#ask(list)).map(({ name }) => name);
  }

  #hello(): Promise<Document> {
    return this.#ask((signal) => this.#db.command({ hello: 1 }, { signal }));
  }

  #ask<T>(request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    return this.#timeouts.throughElection(() => this.#timeouts.bounded(request));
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
   * too, and must be harmless after the first and after itself. These are plain commands because `bulkWrite` hides a failed write
   * concern behind any refused statement, and its retries do not work on every kind of server.
   */
  async write(command: (resend: boolean) => Document): Promise<WriteReply> {
    const began = performance.now();
    try {
      return await this.#send(command(false), false);
    } catch (error) {
      if (foundNoServer(error)) throw error;
      return await this.#timeouts.throughElection(() => this.#send(command(true), true), began);
    }
  }

  /** A write whose statements can all be repeated, and of which none may be refused. */
  async apply(command: Document): Promise<void> {
    const [refusal] = (await this.write(() => command)).writeErrors ?? [];
    if (refusal !== undefined) throw new Error(refusal.errmsg);
  }

  async #send(command: Document, resent: boolean): Promise<WriteReply> {
    const writeConcern = { w: 'majority', j: true, wtimeout: this.waits.timeoutMs };
    const reply = await this.#timeouts.bounded((signal) => this.#db.command({ ...command, writeConcern }, { signal }));
    // A primary that steps down in the middle of a command says so in the statement that it had reached.
    const failure = reply.writeConcernError ?? reply.writeErrors?.find(isNotPrimary);
    if (failure !== undefined) throw Object.assign(new Error(failure.errmsg), { code: failure.code });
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
      return (await this.#ask((signal) => query({ session, signal }).toArray())) as T[];
    } finally {
      await session.endSession();
    }
  }

  watch<T extends Document>(collection: string, pipeline: Document[], waitMs: number): Changes<T> {
    const maxAwaitTimeMS = Math.min(waitMs, Math.floor(this.waits.timeoutMs / 2));
    const stream = this.#db.collection(collection).watch<Document, T>(pipeline, { maxAwaitTimeMS });
    // A change stream takes no signal, so one that hangs can only be left behind.
    return {
      next: () => this.#timeouts.bounded(() => stream.tryNext()),
      close: () => void stream.close().catch(ignore),
    };
  }

  close(): Promise<void> {
    return this.#client.close();
  }
}
