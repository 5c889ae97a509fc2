import { integer, rule, shape } from '../../core/options.ts';

/** Where `mongoStore` keeps its data. Writes and reads are by majority, whatever the URL asks for. */
export interface MongoStoreOptions {
  /** A `mongodb://` or `mongodb+srv://` connection string, with any credentials and TLS settings. */
  readonly url: string;
  /** 1 to 63 letters, digits, `_` or `-`. It is created if it is missing, and services may share one. Not `local`. */
  readonly database: string;
  /**
   * How long one request may go unanswered, and how long it waits for an election, from 500 to 120,000.
   * By default they are 10,000 and 30,000.
   */
  readonly timeoutMs?: number | undefined;
}

export const DEFAULT_TIMEOUT_MS = 10_000;
export const MAX_TIMEOUT_MS = 120_000;

export const storeRules = {
  url: rule(
    'a connection string that starts with mongodb:// or mongodb+srv://',
    (value) => typeof value === 'string' && /^mongodb(\+srv)?:\/\/./.test(value),
  ),
  database: rule(
    '1 to 63 letters, digits, "_" or "-"',
    (value) => typeof value === 'string' && /^[\w-]{1,63}$/.test(value),
  ),
  timeoutMs: integer(500, MAX_TIMEOUT_MS),
};

export const checkOptions = shape(storeRules, ['url', 'database']);
