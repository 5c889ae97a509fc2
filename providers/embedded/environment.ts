import { setImmediate } from 'node:timers/promises';
import { MillraceError, wrapError } from '../../core/errors.ts';
import type { StoreContext } from '../../core/ports/store.ts';
import { flushDirectory, prepareDirectory } from './data-directory.ts';
import { type Change, Database } from './database.ts';
import { Space } from './layout.ts';
import { claim, newSeat, release } from './ownership.ts';
import { Turns } from './turns.ts';

const SWEEP_MS = 1000;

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
  plan(database: Database): Plan<unknown>;
  resolve(outcome: Outcome<unknown>): void;
  reject(error: unknown): void;
}

/** One service's hold on a data directory. All that is written while a commit is in flight shares the next flush. */
export class Environment {
  readonly context: StoreContext;
  /** Only a silo of a cluster has others to take turns with. */
  readonly turns: Turns | undefined;
  readonly #path: string;
  readonly #seat = newSeat();
  #database: Promise<Database> | undefined;
  #queue: Job[] = [];
  #writing: Promise<void> | undefined;
  #sweeper: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(path: string, context: StoreContext) {
    this.#path = path;
    this.context = context;
    this.turns = context.shared ? new Turns(path, context.logger) : undefined;
  }

  /** `look` sees one snapshot, and must not be async. */
  async read<Result>(failure: Failure, look: (database: Database) => Result): Promise<Result> {
    try {
      this.#checkOpen(failure);
      const database = await this.#connected();
      this.#checkOpen(failure);
      if (this.turns) database.refresh();
      return look(database);
    } catch (cause) {
      throw wrapError(failure, `Could not read ${this.#path}`, cause);
    }
  }

  /** Calls `plan` just before the next commit, and resolves once that is flushed. */
  async write<Result>(failure: Failure, plan: (database: Database) => Plan<Result>): Promise<Outcome<Result>> {
    this.#checkOpen(failure);
    try {
      return await new Promise<Outcome<Result>>((resolve, reject) => {
        this.#queue.push({ failure, plan, resolve: resolve as Job['resolve'], reject });
        this.#writing ??= this.#writeAll();
      });
    } catch (cause) {
      throw wrapError(failure, `Could not write to ${this.#path}`, cause);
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
    if (this.turns === undefined) return;
    this.turns.open();
    // A process that dies in a read pins its snapshot, and no page is used again until someone notices.
    const sweep = () => this.read('STORE_UNAVAILABLE', ({ lmdb }) => lmdb.readerCheck()).catch(() => {});
    this.#sweeper = setInterval(sweep, SWEEP_MS).unref();
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearInterval(this.#sweeper);
    await this.#writing;
    this.turns?.close();
    const database = await this.#database?.catch(() => undefined);
    if (database === undefined) return;
    // A full disk must not keep a silo from stopping, and a record that is left behind names a process that will end.
    await release(database, this.context.serviceId, this.#seat).catch(() => {});
    await database.close();
  }

  #checkOpen(failure: Failure): void {
    if (this.#closed) throw new MillraceError(failure, `The store in ${this.#path} is closed.`);
  }

  #connected(): Promise<Database> {
    this.#database ??= this.#connect().catch((cause) => {
      this.#database = undefined;
      const invalid = /MDB_(INVALID|CORRUPTED|VERSION_MISMATCH)/.test(String(cause));
      throw wrapError(invalid ? 'CORRUPT_DATA' : 'STORE_UNAVAILABLE', `Could not open ${this.#path}`, cause);
    });
    return this.#database;
  }

  async #connect(): Promise<Database> {
    await prepareDirectory(this.#path);
    const database = await Database.open(this.#path);
    try {
      await claim(database, this.#path, this.context, this.#seat);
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
      await setImmediate();
      await setImmediate();
      // Records seldom have two writers, but every silo appends to every partition.
      const contested = this.turns !== undefined && this.#queue.some((job) => job.failure === 'LOG_UNAVAILABLE');
      const endTurn = contested ? await this.turns?.take() : undefined;
      const jobs = this.#queue;
      this.#queue = [];
      try {
        if (jobs.length > 0) await this.#commit(await this.#connected(), jobs);
      } catch (error) {
        await this.#dropIfBroken();
        for (const job of jobs) job.reject(error);
      }
      endTurn?.();
    } while (this.#queue.length > 0);
    this.#writing = undefined;
  }

  async #commit(database: Database, jobs: readonly Job[]): Promise<void> {
    database.refresh();
    const planned = jobs.flatMap((job) => {
      try {
        return { job, ...job.plan(database) };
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
