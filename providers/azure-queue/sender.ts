import { MillraceError } from '../../core/errors.ts';
import { uniqueId } from '../../core/hashing.ts';
import { EntryCodec } from '../../core/log/entry-codec.ts';
import { MAX_ID_LENGTH } from '../../core/model/publisher.ts';
import { abortSignal, shape } from '../../core/options.ts';
import type { StreamId } from '../../core/ports/log.ts';
import { checkItem, definitionOf, type StreamDefinition } from '../../core/schemas/definition.ts';
import { ClassRegistry, detachedValues } from '../../core/values/context.ts';
import { copyValue } from '../../core/values/copy.ts';
import { type Key, keyText } from '../../core/values/keys.ts';
import { abortable } from '../../core/waiting.ts';
import { toMessage } from './encoding.ts';
import { eventJson, idRule } from './envelope.ts';
import { type AzureQueueSenderOptions, checkSenderOptions, DEFAULT_SENDS } from './options.ts';
import { Packer } from './packer.ts';
import { Queue } from './queue.ts';

/** Publishes through an Azure queue, from a program that has no silo. */
export interface AzureQueueSender {
  /** A handle on one stream, which costs nothing to make. The stream's schema checks each item before any is sent. */
  stream<T>(stream: StreamDefinition<T>, key: Key): AzureQueueSenderStream<T>;
  /** Waits for the sends that have begun, and refuses any more. */
  close(): Promise<void>;
  /** Closes it at the end of an `await using` block. */
  [Symbol.asyncDispose](): Promise<void>;
}

/** One stream of a sender. There are no tokens, since an event has no place until a silo has received it. */
export interface AzureQueueSenderStream<T> {
  /** Resolves once the queue has the event. With its envelope it may weigh 48 KiB in base64, or 64 KiB in text. */
  next(item: T, options?: AzureQueueSendOptions): Promise<void>;
  /** Resolves once the queue has them all. They keep their order only if they fit in one message. */
  nextBatch(items: readonly T[], options?: AzureQueueSendOptions): Promise<void>;
}

/** For one `next` or `nextBatch` of a sender. */
export interface AzureQueueSendOptions {
  /** At most 256 characters. Sending again under the same id counts once. */
  readonly id?: string | undefined;
  /** Ends the wait with `ABORTED`. The events may still be sent. */
  readonly signal?: AbortSignal | undefined;
}

const checkSendOptions = shape({ id: idRule(MAX_ID_LENGTH), signal: abortSignal });

/** A sender for a queue that `azureQueueStreams` reads. It validates events, gives them ids and packs small ones. */
export async function azureQueueSender(options: AzureQueueSenderOptions): Promise<AzureQueueSender> {
  checkSenderOptions(options, 'azureQueueSender options');
  const { encoding = 'base64', concurrency = DEFAULT_SENDS, timeToLiveMs } = options;
  const values = { ...detachedValues, classes: new ClassRegistry(options.classes) };
  const codec = new EntryCodec('json', values);
  const queue = await Queue.open({ ...options }, options.queue);
  const packer = new Packer(encoding, concurrency, (json) =>
    queue.send(toMessage(Buffer.from(json), encoding), timeToLiveMs),
  );
  const sends = new Set<Promise<void>>();
  let closed = false;

  async function pack(stream: StreamDefinition, to: StreamId, items: readonly unknown[], ids: (n: number) => string) {
    const { validator } = definitionOf(stream);
    let checked = items;
    if (validator !== undefined) {
      validator.prepare();
      // The caller is free to change its items while a rule is awaited.
      const copies = Array.from(items, (item) => copyValue(item, values, 'event'));
      checked = await Promise.all(copies.map(async (copy) => checkItem(stream, copy)));
    }
    await packer.add(Array.from(checked, (item, index) => eventJson(to, ids(index), codec.encode(item))));
  }

  async function send(
    stream: StreamDefinition,
    to: StreamId,
    items: unknown,
    given: AzureQueueSendOptions,
    batch: boolean,
  ) {
    checkSendOptions(given, `${batch ? 'nextBatch' : 'next'} options`);
    if (closed) throw new MillraceError('SILO_STOPPED', 'This sender is closed.');
    if (!Array.isArray(items)) throw new MillraceError('INVALID_ARGUMENT', 'nextBatch takes an array of items.');
    const { id, signal } = given;
    const ids = (index: number): string => (id === undefined ? uniqueId() : batch ? `${id}#${index}` : id);
    await abortable(signal, () => {
      const sending = pack(stream, to, items, ids).finally(() => sends.delete(sending));
      sends.add(sending);
      return sending;
    });
  }

  async function close(): Promise<void> {
    closed = true;
    await Promise.allSettled(sends);
  }

  return {
    stream(stream, key) {
      const { namespace, isPattern } = definitionOf(stream);
      if (isPattern) throw new MillraceError('INVALID_ARGUMENT', `Nothing can be sent to the pattern ${namespace}.`);
      const to = { namespace, key: keyText(key) };
      return {
        next: (item, given = {}) => send(stream, to, [item], given, false),
        nextBatch: (items, given = {}) => send(stream, to, items, given, true),
      };
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
