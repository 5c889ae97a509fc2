import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { Readable } from 'node:stream';
import { counted } from '../../shared/terminal.ts';
import { findSilo } from '../admin-client.ts';
import { jsonArgument } from '../arguments.ts';
import { type Event, readMembers, readValues } from '../events.ts';
import { Failure, failureOf, misuse } from '../failure.ts';
import { type Action, print } from '../invocation.ts';
import { textOf } from '../lines.ts';

const BATCH_EVENTS = 1000;
const BATCH_LENGTH = 2 ** 20;

/**
 * With `steady`, batches depend only on the input and not on how it arrived, so a second run gives each event the id
 * that it had. Otherwise what has arrived is sent at once, since the input may be a pipe that stays open.
 */
async function* batches(groups: AsyncIterable<Event[]>, steady: boolean): AsyncGenerator<Event[]> {
  let batch: Event[] = [];
  let length = 0;
  const take = (): Event[] => {
    const taken = batch;
    [batch, length] = [[], 0];
    return taken;
  };
  for await (const events of groups) {
    for (const event of events) {
      if (batch.length > 0 && length + event.json.length > BATCH_LENGTH) yield take();
      batch.push(event);
      length += event.json.length;
      if (batch.length >= BATCH_EVENTS) yield take();
    }
    if (!steady && batch.length > 0) yield take();
  }
  if (batch.length > 0) yield take();
}

export const publish: Action = async ([namespace = '', key = '', value], flags) => {
  const { file, batch: isBatch = false, id } = flags;
  if (value !== undefined && file !== undefined) misuse('Give a value or --file, not both.');
  if (value === undefined && file === undefined && process.stdin.isTTY) misuse('Give a value, --file, or a pipe.');
  if (id === '') misuse('--id must not be empty.');
  const given = value === undefined ? undefined : Readable.from([jsonArgument(value)]);
  const silo = await findSilo(flags);
  const text = given ?? textOf(file === undefined || file === '-' ? process.stdin : createReadStream(file));
  const groups = isBatch ? readMembers(text) : readValues(text);
  let published = 0;
  let token: string | undefined;
  let sending: Event[] = [];
  try {
    for await (sending of batches(groups, id !== undefined)) {
      const headers = {
        'content-type': 'application/x-ndjson',
        ...(id && { 'idempotency-key': createHash('sha256').update(`${published} ${id}`).digest('hex') }),
      };
      const request = { method: 'POST', headers, body: sending.map(({ json }) => json).join('\n') } as const;
      token = (await silo.json<{ tokens: string[] }>(['streams', namespace, key], request)).tokens.at(-1);
      published += sending.splice(0).length;
    }
  } catch (error) {
    const { code, message } = failureOf(error);
    const where =
      sending.length > 1 ? ` That was in the batch from ${sending[0]?.place} to ${sending.at(-1)?.place}.` : '';
    const isUnsure = sending.length > 0 && /^(SILO_LOST|TIMEOUT|\w+_UNAVAILABLE)$/.test(code);
    const doubt = isUnsure ? ' It may have been published all the same.' : '';
    throw new Failure(
      code,
      `${message.replace(/\.?$/, '.')}${where}${doubt} Published before that: ${counted(published, 'event')}.`,
    );
  }
  print(flags, { published, token }, [
    `Published ${counted(published, 'event')}.${token ? ` Last token: ${token}` : ''}`,
  ]);
};
