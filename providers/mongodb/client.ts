// How a URL and our options become the driver's client.

import type { MongoClient } from 'mongodb';
import { ConnectionString } from 'mongodb-connection-string-url';
import { missingDriver } from '../../core/bundles.ts';
import { MillraceError } from '../../core/errors.ts';
import { DEFAULT_TIMEOUT_MS, MAX_TIMEOUT_MS, type MongoStoreOptions } from './options.ts';
import { redact } from './secrets.ts';

/** MongoDB takes 10 s to miss its primary, and usually has another within 12. */
const DEFAULT_PRIMARY_WAIT_MS = 30_000;
const MAX_SILENCE_MS = 5000;

/** Every request names its own concerns and goes to the primary, and the driver refuses some of these beside that. */
const OVERRULED = [
  ...['readPreference', 'readPreferenceTags', 'maxStalenessSeconds', 'readConcernLevel'],
  ...['w', 'journal', 'wtimeoutMS'],
];

export interface Waits {
  /** For the answer to one request. */
  readonly timeoutMs: number;
  /** For an election, which needs some member that answers. */
  readonly primaryMs: number;
  /** For any member at all. */
  readonly silenceMs: number;
}

async function loadDriver(): Promise<typeof import('mongodb')> {
  try {
    return await import('mongodb');
  } catch (cause) {
    throw missingDriver('mongoStore', 'mongodb', cause);
  }
}

function waitsOf(url: ConnectionString, { timeoutMs }: MongoStoreOptions): Waits {
  const asked = Number(url.searchParams.get('serverSelectionTimeoutMS'));
  const primaryMs = asked > 0 ? Math.min(Math.ceil(asked), MAX_TIMEOUT_MS) : (timeoutMs ?? DEFAULT_PRIMARY_WAIT_MS);
  const silenceMs = asked > 0 ? primaryMs : Math.min(primaryMs, MAX_SILENCE_MS);
  return { timeoutMs: timeoutMs ?? DEFAULT_TIMEOUT_MS, primaryMs, silenceMs };
}

export async function createClient(options: MongoStoreOptions): Promise<{ client: MongoClient; waits: Waits }> {
  const { MongoClient } = await loadDriver();
  try {
    const url = new ConnectionString(options.url);
    for (const name of OVERRULED) while (url.searchParams.has(name)) url.searchParams.delete(name);
    const waits = waitsOf(url, options);
    const client = new MongoClient(url.toString(), {
      readPreference: 'primary',
      serverSelectionTimeoutMS: waits.primaryMs,
      connectTimeoutMS: waits.timeoutMs,
      socketTimeoutMS: waits.timeoutMs,
      waitQueueTimeoutMS: waits.timeoutMs,
    });
    return { client, waits };
  } catch (error) {
    // The parser quotes the piece that it stumbled on, which in a malformed URL may be part of the password.
    const cause = redact(error, options.url, { malformed: true });
    const advice = 'Percent-encode any of : / ? # [ ] @ % in the user name and password.';
    throw new MillraceError('INVALID_OPTION', `mongoStore options.url was refused: ${cause.message}. ${advice}`, {
      cause,
    });
  }
}
