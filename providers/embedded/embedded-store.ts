import { resolve } from 'node:path';
import { MillraceError } from '../../core/errors.ts';
import { shape, text } from '../../core/options.ts';
import type { RecordWrite, Store } from '../../core/ports/store.ts';
import type { Change } from './database.ts';
import { EmbeddedLog } from './embedded-log.ts';
import { Environment } from './environment.ts';
import { Records } from './records.ts';

/** Options of `embeddedStore`. */
export interface EmbeddedStoreOptions {
  /** A directory on a local disk, created if it is missing. `.millrace` by default. */
  readonly dataDir?: string | undefined;
}

interface Session {
  readonly environment: Environment;
  readonly records: Records;
}

/** A store, with its log, in a directory on this machine. It needs no server, and is what a silo uses by default. */
export function embeddedStore(options: EmbeddedStoreOptions = {}): Store {
  shape({ dataDir: text })(options, 'embeddedStore options');
  const path = resolve(options.dataDir ?? '.millrace');
  let current: Session | undefined;

  function session(): Session {
    if (current === undefined) throw new MillraceError('STORE_UNAVAILABLE', `The store in ${path} is not open.`);
    return current;
  }

  return {
    exclusive: true,

    async open(context) {
      if (current !== undefined) {
        throw new MillraceError(
          'ALREADY_RUNNING',
          `A silo is using this store in ${path}, in process ${process.pid} (this one). Stop it first.`,
        );
      }
      const environment = new Environment(path, context);
      current = { environment, records: new Records(context.serviceId) };
      try {
        await environment.open();
      } catch (error) {
        current = undefined;
        throw error;
      }
    },

    async read(keys) {
      const { environment, records } = session();
      return environment.read('STORE_UNAVAILABLE', (database) => keys.map((key) => records.get(database, key)));
    },

    async write(writes) {
      return write(session(), writes);
    },

    async scan(prefix, { after, limit }) {
      const { environment, records } = session();
      return environment.read('STORE_UNAVAILABLE', (database) => records.scan(database, prefix, after, limit));
    },

    async due(shard, at, { after, limit }) {
      const { environment, records } = session();
      return environment.read('STORE_UNAVAILABLE', (database) => records.due(database, { shard, at }, after, limit));
    },

    log: (name, logOptions) => new EmbeddedLog(() => session().environment, name, logOptions),

    async close() {
      const closing = current;
      current = undefined;
      await closing?.environment.close();
    },
  };
}

async function write(session: Session, writes: readonly RecordWrite[]): Promise<boolean[]> {
  const { applied, result: planned } = await session.environment.write('STORE_UNAVAILABLE', (database) => {
    const result = writes.map((each) => session.records.plan(database, each));
    return { changes: result.filter((change): change is Change => change !== undefined), result };
  });
  let position = 0;
  const results = planned.map((change) => change !== undefined && applied[position++] === true);
  if (!applied.includes(false)) return results;
  // Another writer changed these records after they were looked at, so they are judged again by what it left.
  const overtaken = (index: number): boolean => planned[index] !== undefined && !results[index];
  const again = await write(
    session,
    writes.filter((_, index) => overtaken(index)),
  );
  position = 0;
  return results.map((result, index) => (overtaken(index) ? again[position++] === true : result));
}
