import { MillraceError } from '../../core/errors.ts';
import {
  byName,
  callable,
  integer,
  listOf,
  oneOf,
  type Rule,
  rule,
  shape,
  text,
  withMethods,
} from '../../core/options.ts';
import type { FilterChoice } from '../../core/ports/filter.ts';
import type { Retention } from '../../core/ports/log.ts';
import { oneNamespace } from '../kafka/key-field.ts';
import { storeStreamsRules } from '../store-streams/store-streams.ts';

/** How to reach a storage account: `connectionString`, or else `url` with `credential`. */
export interface AzureQueueAccount {
  /** With an account key or a shared access signature. */
  readonly connectionString?: string | undefined;
  /** The queue endpoint, such as `https://myaccount.queue.core.windows.net`. */
  readonly url?: string | undefined;
  /** A token credential, such as those of `@azure/identity`. */
  readonly credential?:
    | { getToken(scopes: string | string[]): Promise<{ token: string; expiresOnTimestamp: number } | null> }
    | undefined;
  /** How long one request may go unanswered or be throttled, from 100 to 120,000. 10,000 by default. */
  readonly timeoutMs?: number | undefined;
}

/** Which queues feed the streams, how their messages are routed, and the log that keeps them. */
export interface AzureQueueStreamsOptions extends AzureQueueAccount {
  /** At least one name. A missing queue is created. All feed one log, and nothing else should read them. */
  readonly queues: readonly string[];
  /** The streams that plain JSON messages belong to. Without it, only a Millrace sender's messages can be routed. */
  readonly namespace?: string | undefined;
  /** The field, or dotted path, of a plain message that holds its stream's key. By default the key is the queue's name. */
  readonly keyField?: string | undefined;
  /** How messages are written. The default, `'auto'`, takes both JSON and base64 of JSON. */
  readonly encoding?: 'auto' | 'base64' | 'text' | undefined;
  /** How long a received message is hidden from other receivers, rounded up to seconds: 1 s to 7 days, and 30,000 by default. */
  readonly visibilityMs?: number | undefined;
  /** The longest pause between polls of an empty queue. 2,000 by default. */
  readonly maxPollMs?: number | undefined;
  /** How many batches of 32 messages a silo works on at once, for each busy queue. At most 64, and 4 by default. */
  readonly concurrency?: number | undefined;
  /** Of the log behind the queues. 8 by default, and fixed when the log is created. */
  readonly partitions?: number | undefined;
  /** How much the log behind the queues keeps: seven days or 16 GiB by default. */
  readonly retention?: Retention | undefined;
  /** The filter of each subscription that names none. */
  readonly filter?: FilterChoice | undefined;
}

/** Which queue gets the items, and in what form. */
export interface AzureQueueOutputOptions extends AzureQueueAccount {
  /** Its name: 3 to 63 lower-case letters, digits or hyphens. It is created if it is missing. */
  readonly queue: string;
  /** `'base64'` by default, which is what Azure Functions expects. It leaves 48 KiB of a message's 64. */
  readonly encoding?: 'base64' | 'text' | undefined;
  /** When a message that nobody took is deleted, rounded up to seconds. By default, never. */
  readonly timeToLiveMs?: number | undefined;
  /** How many messages are on their way at once. At most 256, and 16 by default. */
  readonly concurrency?: number | undefined;
}

/** Which queue a sender writes to, and in what form. */
export interface AzureQueueSenderOptions extends AzureQueueOutputOptions {
  /** The classes whose instances events may hold, under the names that the receiving silo gives them. */
  readonly classes?: Readonly<Record<string, abstract new (...args: never[]) => object>> | undefined;
}

export const DEFAULT_SENDS = 16;
const WEEK_MS = 7 * 24 * 3_600_000;

const queueName = rule(
  '3 to 63 lower-case letters, digits or single hyphens, with no hyphen at either end',
  (value) => typeof value === 'string' && /^(?=.{3,63}$)[a-z0-9]+(-[a-z0-9]+)*$/.test(value),
);

const accountRules = {
  connectionString: text,
  url: rule(
    'an https:// URL with no credentials or query, since a token is only sent over TLS',
    (value) => typeof value === 'string' && /^https:\/\/[^@?#]+$/.test(value) && URL.canParse(value),
  ),
  credential: withMethods('a token credential, which has getToken', 'getToken'),
  timeoutMs: integer(100, 120_000),
};

function withAccount(rules: Record<string, Rule>, required: string): Rule {
  const check = shape({ ...accountRules, ...rules }, [required]);
  return (value, path) => {
    check(value, path);
    const { connectionString, url, credential } = value as AzureQueueAccount;
    if (connectionString === undefined ? !url || !credential : url || credential) {
      throw new MillraceError('INVALID_OPTION', `${path} needs either connectionString, or both url and credential.`);
    }
  };
}

const streamsShape = withAccount(
  {
    ...storeStreamsRules,
    queues: listOf(queueName, { min: 1 }),
    namespace: oneNamespace,
    keyField: text,
    encoding: oneOf('auto', 'base64', 'text'),
    visibilityMs: integer(1000, WEEK_MS),
    maxPollMs: integer(10, 3_600_000),
    concurrency: integer(1, 64),
  },
  'queues',
);

export const checkStreamsOptions: Rule = (value, path) => {
  streamsShape(value, path);
  const { namespace, keyField } = value as AzureQueueStreamsOptions;
  if (keyField !== undefined && namespace === undefined) {
    throw new MillraceError('INVALID_OPTION', `${path}.keyField needs a namespace, which names the messages' streams.`);
  }
};

const outputRules = {
  queue: queueName,
  encoding: oneOf('base64', 'text'),
  timeToLiveMs: integer(1000, (2 ** 31 - 1) * 1000),
  concurrency: integer(1, 256),
};

export const checkOutputOptions = withAccount(outputRules, 'queue');
export const checkSenderOptions = withAccount({ ...outputRules, classes: byName(callable) }, 'queue');
