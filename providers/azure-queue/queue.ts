import type { DequeuedMessageItem, QueueClient } from '@azure/storage-queue';
import { missingDriver } from '../../core/bundles.ts';
import { MillraceError, messageOf } from '../../core/errors.ts';
import { abortable, sleep } from '../../core/waiting.ts';
import { backoffMs, isThrottling } from './backoff.ts';
import type { AzureQueueAccount } from './options.ts';

export type Message = DequeuedMessageItem;

export const MAX_RECEIVE = 32;
const DEFAULT_TIMEOUT_MS = 10_000;
/** For a request that gets no answer, such as one to a port that is closed. */
const TRIES = 3;

/** A failure as it is safe to log. The driver's own error holds the request, with its signature or token. */
interface Failure extends Error {
  readonly code: string | undefined;
  readonly statusCode: number | undefined;
  readonly retryAfterMs: number;
}

/** How long a throttled request is tried. */
export interface Patience {
  /** Shortens the account's `timeoutMs`. */
  readonly withinMs?: number;
  /** Ends the pauses between tries. */
  readonly signal?: AbortSignal;
}

type Request<T> = (options: { abortSignal: AbortSignal }) => Promise<T>;

async function loadDriver(): Promise<typeof import('@azure/storage-queue')> {
  try {
    return await import('@azure/storage-queue');
  } catch (cause) {
    throw missingDriver('Azure Queue Storage', '@azure/storage-queue', cause);
  }
}

function redact(error: unknown, { connectionString = '' }: AzureQueueAccount): Failure {
  const secrets = [...connectionString.matchAll(/(?:AccountKey|sig)=([^;&]+)/gi)].map(([, secret]) => secret as string);
  const { name = 'Error', code, statusCode, response } = Object(error);
  const retryAfterMs = Number(response?.headers?.get?.('retry-after')) * 1000 || 0;
  // The service adds a request id and a time on further lines.
  const [line = ''] = messageOf(error).split('\n');
  const message = secrets.reduce((text, secret) => text.replaceAll(secret, '***'), line);
  return Object.assign(new Error(message), { name, code, statusCode, retryAfterMs });
}

const failureOf = (error: unknown): Failure => (error as MillraceError).cause as Failure;

/** One queue, with a bound on every wait and no credentials in its errors. */
export class Queue {
  readonly name: string;
  /** Names the queue and its server in a message. */
  readonly title: string;
  readonly #account: AzureQueueAccount;
  readonly #client: QueueClient;
  readonly #timeoutMs: number;

  /** Reaches the queue, and creates it if it is missing. */
  static async open(account: AzureQueueAccount, name: string): Promise<Queue> {
    const { QueueServiceClient } = await loadDriver();
    // The driver's own retries pause for 4 s and then 12 s.
    const options = { retryOptions: { maxTries: 1 } };
    let client: QueueClient;
    try {
      const service =
        account.connectionString === undefined
          ? new QueueServiceClient(account.url as string, account.credential, options)
          : QueueServiceClient.fromConnectionString(account.connectionString, options);
      client = service.getQueueClient(name);
    } catch (error) {
      const cause = redact(error, account);
      const needs = 'DefaultEndpointsProtocol, AccountName and AccountKey, or QueueEndpoint and SharedAccessSignature';
      const message = `The Azure connection string or url was refused (${cause.message}). A connection string needs ${needs}.`;
      throw new MillraceError('INVALID_OPTION', message, { cause });
    }
    const queue = new Queue(account, name, client);
    await queue.#create();
    return queue;
  }

  private constructor(account: AzureQueueAccount, name: string, client: QueueClient) {
    const { origin, pathname } = new URL(client.url);
    this.name = name;
    this.title = `Azure queue ${origin}${pathname}`;
    this.#account = account;
    this.#client = client;
    this.#timeoutMs = account.timeoutMs ?? DEFAULT_TIMEOUT_MS;
  }

  /** Rejects with `TOO_LARGE` or `INVALID_EVENT` if Azure will never take this message. */
  async send(text: string, timeToLiveMs: number | undefined, patience: Patience = {}): Promise<void> {
    const messageTimeToLive = timeToLiveMs === undefined ? -1 : Math.ceil(timeToLiveMs / 1000);
    try {
      await this.#retry(
        'send to',
        (options) => this.#client.sendMessage(text, { ...options, messageTimeToLive }),
        patience,
      );
    } catch (error) {
      const cause = failureOf(error);
      const tooLarge = cause.statusCode === 413 || cause.code === 'MessageTooLarge';
      if (!tooLarge && cause.code !== 'InvalidXmlDocument') throw error;
      const message = `The ${this.title} refused a message of ${Buffer.byteLength(text)} bytes: ${cause.statusCode} ${cause.message}`;
      throw new MillraceError(tooLarge ? 'TOO_LARGE' : 'INVALID_EVENT', message, { cause });
    }
  }

  /** Only a refusal is tried again, since a receive whose answer was lost has hidden its messages all the same. */
  async receive(visibilityMs: number, patience: Patience = {}): Promise<Message[]> {
    const batch = { numberOfMessages: MAX_RECEIVE, visibilityTimeout: Math.ceil(visibilityMs / 1000) };
    const reply = await this.#retry(
      'receive from',
      (options) => this.#client.receiveMessages({ ...options, ...batch }),
      {
        ...patience,
        tries: 1,
      },
    );
    return reply.receivedMessageItems;
  }

  /** Resolves with false if the message is gone, or its visibility ran out and it was received again. */
  async delete({ messageId, popReceipt }: Message, patience: Patience): Promise<boolean> {
    try {
      await this.#retry(
        'delete from',
        (options) => this.#client.deleteMessage(messageId, popReceipt, options),
        patience,
      );
      return true;
    } catch (error) {
      const { code } = failureOf(error);
      if (code !== 'MessageNotFound' && code !== 'PopReceiptMismatch') throw error;
      return false;
    }
  }

  /** Counts hidden messages too. It may be too high, but is never too low. */
  async count(): Promise<number | undefined> {
    return (await this.#once('count', (options) => this.#client.getProperties(options))).approximateMessagesCount;
  }

  /** Resolves with false if we may not create queues, as is usual for a role that only sends or only processes. */
  async #create(): Promise<boolean> {
    try {
      await this.#retry('open', (options) => this.#client.createIfNotExists(options), { mayCreate: false });
      return true;
    } catch (error) {
      const { statusCode, message } = failureOf(error);
      if (statusCode === 403 && !/authenticate/i.test(message)) return false;
      throw error;
    }
  }

  async #retry<T>(
    doing: string,
    request: Request<T>,
    {
      withinMs = Infinity,
      signal,
      tries = TRIES,
      mayCreate = true,
    }: Patience & { tries?: number; mayCreate?: boolean },
  ): Promise<T> {
    const deadline = performance.now() + Math.min(withinMs, this.#timeoutMs);
    for (let failures = 1, unanswered = 0, creations = 0; ; failures++) {
      try {
        return await this.#once(doing, request);
      } catch (error) {
        const { statusCode, code, retryAfterMs } = failureOf(error);
        if (code === 'QueueNotFound' && mayCreate && ++creations < TRIES && (await this.#create())) continue;
        const passing =
          statusCode === undefined ? code !== 'ETIMEDOUT' && ++unanswered < tries : isThrottling(statusCode);
        const leftMs = deadline - performance.now();
        if (!passing || leftMs <= Math.max(0, retryAfterMs)) throw error;
        await sleep(Math.min(leftMs, retryAfterMs + backoffMs(failures)), signal);
        if (signal?.aborted) throw error;
      }
    }
  }

  async #once<T>(doing: string, request: Request<T>): Promise<T> {
    const timeoutMs = this.#timeoutMs;
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), timeoutMs);
    try {
      // A credential may ignore the signal while it fetches a token.
      return await abortable(timeout.signal, () => request({ abortSignal: timeout.signal }));
    } catch (error) {
      const late = Object.assign(new Error(`no answer in ${timeoutMs} ms`), { code: 'ETIMEDOUT' });
      const cause = redact(timeout.signal.aborted ? late : error, this.#account);
      const reason = cause.statusCode === undefined ? cause.message : `${cause.statusCode} ${cause.message}`;
      throw new MillraceError('LOG_UNAVAILABLE', `Could not ${doing} the ${this.title}: ${reason}`, { cause });
    } finally {
      clearTimeout(timer);
    }
  }
}
