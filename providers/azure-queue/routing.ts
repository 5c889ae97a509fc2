import { messageOf } from '../../core/errors.ts';
import type { NewEntry } from '../../core/ports/log.ts';
import { keyIn } from '../kafka/key-field.ts';
import { fromMessage } from './encoding.ts';
import { checkVersion, entryOf, isEnvelope } from './envelope.ts';
import type { AzureQueueStreamsOptions } from './options.ts';
import type { Message } from './queue.ts';

type Routing = Pick<AzureQueueStreamsOptions, 'namespace' | 'keyField' | 'encoding'>;

/** The entries of one message. It never throws: what cannot be routed is one entry with a `fault` and all its bytes. */
export function entriesOf(
  { messageId, messageText }: Pick<Message, 'messageId' | 'messageText'>,
  queue: string,
  { namespace, keyField, encoding = 'auto' }: Routing,
): NewEntry[] {
  const body = fromMessage(messageText ?? '', encoding);
  const whole = {
    namespace: namespace ?? '',
    kind: 'item',
    payload: body.bytes,
    id: messageId,
    foreign: true,
  } as const;
  const refuse = (reason: string): NewEntry[] => [
    { ...whole, key: '', fault: `${reason} It was message ${messageId} of the queue ${queue}.` },
  ];
  if ('fault' in body) return refuse(body.fault);

  const { data } = body;
  if (isEnvelope(data)) {
    try {
      checkVersion(data.millrace);
      return data.events.map((event, index) => entryOf(event, `${messageId}/${index}`));
    } catch (error) {
      return refuse(`The envelope cannot be read. ${messageOf(error)}`);
    }
  }
  if (namespace === undefined) {
    return refuse('The message is not from a Millrace sender, and azureQueueStreams has no namespace for others.');
  }
  if (keyField === undefined) return [{ ...whole, key: queue }];
  const key = keyIn(data, keyField);
  return typeof key === 'string' ? [{ ...whole, key }] : refuse(key.fault);
}
