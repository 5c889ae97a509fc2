import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { counted } from '../../shared/terminal.ts';
import { findSilo } from '../admin-client.ts';
import { jsonArgument } from '../arguments.ts';
import { Failure, failureOf, misuse } from '../failure.ts';
import { type Action, print } from '../invocation.ts';
import { linesOf } from '../lines.ts';

const MAX_VALUE_LENGTH = 64 * 2 ** 20;
const BATCH_EVENTS = 1000;
const BATCH_LENGTH = 2 ** 20;

/** An event as JSON on one line, and where in the input it was. */
interface Event {
  readonly json: string;
  readonly place: string;
}

function faultOf(json: string): string | undefined {
  try {
    JSON.parse(json);
    return undefined;
  } catch (error) {
    return (error as Error).message;
  }
}

function eventsOf(document: string, isBatch: boolean): Event[] {
  const fault = faultOf(document);
  if (fault !== undefined) throw new Failure('INVALID_ARGUMENT', `The input is neither JSON nor JSON Lines: ${fault}.`);
  // Outside its strings, which cannot hold one, a line break means nothing to JSON.
  if (!isBatch) return [{ json: document.replaceAll('\n', ' '), place: 'the value' }];
  const members: unknown = JSON.parse(document, (_, value) => {
    // It would otherwise be written back as null.
    if (value === Infinity || value === -Infinity) throw new Failure('INVALID_ARGUMENT', 'A number is too large.');
    return value;
  });
  if (!Array.isArray(members)) throw new Failure('INVALID_ARGUMENT', 'With --batch, the input must be a JSON array.');
  return members.map((member, index) => ({ json: JSON.stringify(member), place: `member ${index + 1}` }));
}

/** The input is JSON Lines if its first line is JSON, and one document if not. Events come in groups, as they arrive. */
async function* read(input: AsyncIterable<Uint8Array>, isBatch: boolean): AsyncGenerator<Event[]> {
  let document = isBatch ? '' : undefined;
  let [number, isLines] = [0, false];
  for await (const lines of linesOf(input, MAX_VALUE_LENGTH)) {
    const events: Event[] = [];
    for (const json of lines) {
      number++;
      if (document !== undefined) document += `${json}\n`;
      if (document !== undefined || json.trim() === '') continue;
      const fault = faultOf(json);
      if (fault === undefined) {
        events.push({ json, place: `line ${number}` });
        isLines = true;
      } else if (isLines) {
        yield events;
        throw new Failure('INVALID_ARGUMENT', `Line ${number} is not JSON: ${fault}.`);
      } else document = `${json}\n`;
    }
    if (document !== undefined && document.length > MAX_VALUE_LENGTH)
      throw new Failure(
        'TOO_LARGE',
        `One JSON value may have ${MAX_VALUE_LENGTH} characters. JSON Lines have no limit.`,
      );
    yield events;
  }
  if (document !== undefined) yield eventsOf(document, isBatch);
}

/**
 * With `steady`, batches depend only on the input and not on how it arrived, so a second run gives each event the id
 * that it had. Otherwise what has arrived is sent at once, since the input may be a pipe that stays open.
 */
async function* batches(groups: AsyncIterable<Event[]> | Event[][], steady: boolean): AsyncGenerator<Event[]> {
  let batch: Event[] = [];
  let length = 0;
  const take = (): Event[] => {
    const taken = batch;
    [batch, length] = [[], 0];
    return taken;
  };
  for await (const events of groups) {
    for (const event of events) {
      batch.push(event);
      length += event.json.length;
      if (batch.length >= BATCH_EVENTS || length >= BATCH_LENGTH) yield take();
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
  const given = value === undefined ? undefined : [eventsOf(jsonArgument(value), isBatch)];
  const silo = await findSilo(flags);
  const groups = given ?? read(file === undefined || file === '-' ? process.stdin : createReadStream(file), isBatch);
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
    const isUnsure = sending.length > 0 && /^(SILO_LOST|TIMEOUT|ECONNRESET|\w+_UNAVAILABLE)$/.test(code);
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
