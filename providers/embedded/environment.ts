import { setImmediate } from 'node:timers/promises';
import { MillraceError, wrapError } from '../../core/errors.ts';
import type { StoreContext } from '../../core/ports/store.ts';
import { type Deferred, deferred } from '../../core/waiting.ts';
import { finishCreation, flushDirectory, prepareDirectory } from './data-directory.ts';
import { type Change, Database } from './database.ts';
import { Space } from './layout.ts';
import { claim, newClaimId, release } from './ownership.ts';
import { Reserve } from './reserve.ts';
import { TicketLock } from './ticket-lock.ts';

const SWEEP_MS = 1000;
/** LMDB uses a freed page again only after this many further commits. */
const COMMITS_UNTIL_REUSE = 2;

type Failure = 'STORE_UNAVAILABLE' | 'LOG_UNAVAILABLE';

/** What a caller would write, given the database as it stands, and what it would then be told. */
export interface Plan<Result> {
  readonly changes: readonly Change[];
  readonly result: Result;
}

export interface Outcome<Result> {
  /** For each change of the plan. It is false where another writer came first. */
  readonly applied: readonly boolean[];
  readonly result: Result;
}

interface Job {
  readonly failure: Failure;
  /** Whether it frees pages, and so may use the reserve. */
  readonly frees: boolean;
  plan(database: Database, scarce: boolean): Plan<unknown>;
  resolve(outcome: Outcome<unknown>): void;
  reject(error: unknown): void;
}

function failureOf(failure: Failure, what: string, cause: unknown): MillraceError {
  const damaged = /MDB_(INVALID|CORRUPTED|PAGE_NOTFOUND|VERSION_MISMATCH)/.test(String(cause));
  return wrapError(damaged ? 'CORRUPT_DATA' : failure, what, cause);
}

function bytesOf(changes: readonly Change[]): number {
  let bytes = 0;
  for (const { value, puts = [] } of changes) {
    bytes += value?.length ?? 0;
    for (const row of puts) bytes += row.key.length + row.value.length;
  }
  return bytes;
}

/** One service's hold on a data directory. All that is written while a commit is in flight shares the next flush. */
export class Environment {
  readonly context: StoreContext;
  /** Only a silo of a cluster competes with others to append. */
  readonly appendLock: TicketLock | undefined;
  readonly #path: string;
  readonly #reserve: Reserve;
  readonly #claimId = newClaimId();
  #database: Promise<Database> | undefined;
  #queue: Job[] = [];
  #writing: Promise<void> | undefined;
  #gathering: Deferred<void> | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(path: string, context: StoreContext) {
    this.#path = path;
    this.#reserve = new Reserve(path);
    this.context = context;
    this.appendLock = context.shared ? new TicketLock(path, context.logger) : undefined;
  }

  /** Resolves once the commit that is being put together, if there is one, has begun. */
  get gathering(): Promise<void> | undefined {
    return this.#gathering?.promise;
  }

  /** `look` sees one snapshot, and must not be async. */
  async read<Result>(failure: Failure, look: (database: Database) => Result): Promise<Result> {
    try {
      this.#checkOpen(failure);
      const database = await this.#connected();
      this.#checkOpen(failure);
      if (this.appendLock) database.refresh();
      return look(database);
    } catch (cause) {
      throw failureOf(failure, `Could not read ${this.#path}`, cause);
    }
  }

  /** Calls `plan` just before the next commit, and resolves once that is flushed. */
  write<Result>(failure: Failure, plan: (database: Database) => Plan<Result>): Promise<Outcome<Result>> {
    return this.#enqueue(failure, false, plan);
  }

  /** Like `write`, for a plan that deletes. If its commit fails it is made again, as `scarce`, and gets the reserve. */
  free<Result>(plan: (database: Database, scarce: boolean) => Plan<Result>): Promise<Outcome<Result>> {
    return this.#enqueue('LOG_UNAVAILABLE', true, plan);
  }

  async #enqueue<Result>(failure: Failure, frees: boolean, plan: Job['plan']): Promise<Outcome<Result>> {
    this.#checkOpen(failure);
    try {
      return await new Promise<Outcome<Result>>((resolve, reject) => {
        this.#queue.push({ failure, frees, plan, resolve: resolve as Job['resolve'], reject });
        this.#writing ??= this.#writeAll();
      });
    } catch (cause) {
      throw failureOf(failure, `Could not write to ${this.#path}`, cause);
    }
  }

  /** Like `write` for a plan of at most one change, which is made afresh for as long as another writer comes first. */
  async update<Result>(failure: Failure, plan: (database: Database) => Plan<Result>): Promise<Result> {
    for (;;) {
      const { applied, result } = await this.write(failure, plan);
      if (!applied.includes(false)) return result;
    }
  }

  async open(): Promise<void> {
    await this.#connected();
    if (this.appendLock === undefined) return;
    this.appendLock.open();
    // A process that dies in a read pins its snapshot, and no page is used again until someone notices.
    const sweep = () => this.read('STORE_UNAVAILABLE', ({ lmdb }) => lmdb.readerCheck()).catch(() => {});
    this.#sweeper = setInterval(sweep, SWEEP_MS).unref();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#sweeper);
    await this.#writing;
    await this.#reserve.settled;
    this.appendLock?.close();
    const database = await this.#database?.catch(() => undefined);
    if (database === undefined) return;
    // A full disk must not keep a silo from stopping, and a record that is left behind names a process that will end.
    await release(database, this.context.serviceId, this.#claimId).catch(() => {});
    await database.close();
  }

  #checkOpen(failure: Failure): void {
    if (this.#closed) throw new MillraceError(failure, `The store in ${this.#path} is closed.`);
  }

  #connected(): Promise<Database> {
    this.#database ??= this.#connect().catch((cause) => {
      this.#database = undefined;
      throw failureOf('STORE_UNAVAILABLE', `Could not open ${this.#path}`, cause);
    });
    return this.#database;
  }

  async #connect(): Promise<Database> {
    await prepareDirectory(this.#path);
    const database = await Database.open(this.#path);
    try {
      await finishCreation(this.#path);
      const enter = (): Promise<void> => claim(database, this.#path, this.context, this.#claimId);
      // A silo must be able to start on a full disk, or nothing could trim it.
      await enter().catch((error) =>
        error instanceof MillraceError ? Promise.reject(error) : this.#reserve.spend(enter),
      );
      await flushDirectory(this.#path);
      return database;
    } catch (error) {
      await database.close();
      throw error;
    }
  }

  async #writeAll(): Promise<void> {
    do {
      // Those who were just answered get to write again before the next commit is put together. They wait a turn of the
      // event loop themselves, so after only one they would catch every second commit.
      const gathering = deferred<void>();
      this.#gathering = gathering;
      await setImmediate();
      await setImmediate();
      // Records seldom have two writers, but every silo appends to every partition.
      const contested = this.appendLock !== undefined && this.#queue.some((job) => job.failure === 'LOG_UNAVAILABLE');
      // Another silo may hold the lock for a whole flush.
      if (contested) gathering.resolve();
      const releaseLock = contested ? await this.appendLock?.acquire() : undefined;
      const jobs = this.#queue;
      this.#queue = [];
      try {
        const committed = jobs.length > 0 ? this.#commit(await this.#connected(), jobs) : undefined;
        // lmdb has just queued the callback that hands the commit to its thread, and this goes behind it.
        void setImmediate().then(gathering.resolve);
        await committed;
      } catch (error) {
        gathering.resolve();
        await this.#dropIfBroken();
        for (const job of jobs) if (!job.frees) job.reject(error);
        await this.#rescue(jobs.filter((job) => job.frees));
      }
      releaseLock?.();
    } while (this.#queue.length > 0);
    this.#writing = undefined;
  }

  /** Nothing else of this silo's is written meanwhile, so the reserve's room goes to these jobs alone. */
  async #rescue(jobs: readonly Job[]): Promise<void> {
    if (jobs.length === 0) return;
    try {
      await this.#reserve.spend(async () => {
        const database = await this.#connected();
        await this.#commit(database, jobs, true);
        for (let commits = 0; commits < COMMITS_UNTIL_REUSE; commits++) {
          database.refresh();
          const key = Buffer.from(Space.logCount);
          const value = database.get(key);
          await database.commit([{ key, value, stamp: database.stampOf(value) }]);
        }
      });
    } catch (error) {
      await this.#dropIfBroken();
      for (const job of jobs) job.reject(error);
    }
  }

  async #commit(database: Database, jobs: readonly Job[], scarce = false): Promise<void> {
    database.refresh();
    const planned = jobs.flatMap((job) => {
      try {
        return { job, ...job.plan(database, scarce) };
      } catch (error) {
        job.reject(error);
        return [];
      }
    });
    const changes = planned.flatMap((plan) => plan.changes);
    const applied = changes.length > 0 ? await database.commit(changes) : [];
    let position = 0;
    for (const plan of planned) {
      const first = position;
      position += plan.changes.length;
      plan.job.resolve({ applied: applied.slice(first, position), result: plan.result });
    }
    if (!scarce) this.#reserve.wrote(bytesOf(changes));
  }

  /** After a failed write of its root page LMDB refuses everything until it is opened again, which the next call does. */
  async #dropIfBroken(): Promise<void> {
    const database = await this.#database?.catch(() => undefined);
    try {
      database?.refresh();
      database?.peek(Buffer.from(Space.logCount));
    } catch {
      await database?.close();
      this.#database = undefined;
    }
  }
}
