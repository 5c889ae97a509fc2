import { integer, rule, shape } from '../../core/options.ts';

/** Where `mongoStore` keeps its data. Writes and reads are by majority, whatever the URL asks for. */
export interface MongoStoreOptions {
  /** A `mongodb://` or `mongodb+srv://` connection string, with any credentials and TLS settings. */
  readonly url: string;
  /** 1 to 63 letters, digits, `_` or `-`. It is created if it is missing, and services may share one. */
  readonly database: string;
  /** How long one request may go unanswered, from 500 to 120,000. 10,000 by default. */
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
