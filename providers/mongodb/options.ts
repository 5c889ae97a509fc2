import { integer, rule, shape } from '../../core/options.ts';

/** Options of `mongoStore`. */
export interface MongoStoreOptions {
  /** A `mongodb://` or `mongodb+srv://` connection string, with any credentials and TLS settings. */
  readonly url: string;
  readonly database: string;
  /** How long one request may go unanswered. 10,000 by default. */
  readonly timeoutMs?: number | undefined;
}

export const DEFAULT_TIMEOUT_MS = 10_000;

export const checkOptions = shape(
  {
    url: rule(
      'a connection string that starts with mongodb:// or mongodb+srv://',
      (value) => typeof value === 'string' && /^mongodb(\+srv)?:\/\/./.test(value),
    ),
    database: rule(
      '1 to 63 letters, digits, "_" or "-"',
      (value) => typeof value === 'string' && /^[\w-]{1,63}$/.test(value),
    ),
    timeoutMs: integer(500, 120_000),
  },
  ['url', 'database'],
);
