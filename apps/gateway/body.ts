import { isUtf8 } from 'node:buffer';
import type { Readable } from 'node:stream';
import type { FastifyRequest } from 'fastify';
import { weighJson } from '../shared/memory.ts';
import type { Context } from './context.ts';
import type { Limits } from './limits.ts';
import { badRequest, Problem } from './problem.ts';

export interface Body {
  readonly text: string;
  /** About how much memory it takes once it is parsed. */
  readonly weight: number;
  /** It is JSON Lines. */
  readonly lines: boolean;
}

export const NO_BODY: Body = { text: '', weight: 0, lines: false };

/** A shorter body is not worth weighing: `pendingRequests` bounds what such bodies can take. */
const LIGHT_BYTES = 256;

const SEND_TYPE = 'Send Content-Type: application/json, or application/x-ndjson for JSON Lines.';
const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i;
const LINES_TYPE = /^application\/(x-)?(ndjson|jsonl|jsonlines)\s*(;|$)/i;

/** Reads a body under the limits of the moment, which Fastify's own reader would fix at the start. */
export function readBody(
  context: Context,
  { headers }: FastifyRequest,
  payload: Readable,
  done: (error: Error | null, body?: Body) => void,
): void {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = headers;
  const { bodyBytes } = context.limits;
  const lines = type !== 'application/json' && LINES_TYPE.test(type);
  const chunks: Buffer[] = [];
  let bytes = 0;
  let finished = false;
  const finish = (error: Error | null, body?: Body): void => {
    if (finished) return;
    finished = true;
    chunks.length = 0;
    context.release(0, bytes);
    done(error, body);
  };

  // A form on another site cannot send these types, so insisting on them also keeps such forms out.
  if (!lines && !JSON_TYPE.test(type)) finish(unsupported(SEND_TYPE));
  else if (encoding !== 'identity') finish(unsupported('Send the body with no Content-Encoding.'));
  else if (Number(headers['content-length']) > bodyBytes) finish(tooLarge(bodyBytes));

  payload.on('data', (chunk: Buffer) => {
    if (finished) return;
    try {
      if (bytes + chunk.length > bodyBytes) throw tooLarge(bodyBytes);
      context.hold(0, chunk.length);
      bytes += chunk.length;
      chunks.push(chunk);
    } catch (error) {
      finish(error as Error);
    }
  });
  payload.on('end', () => {
    // An HTTP/2 request that is reset ends as a whole one does.
    if (Reflect.get(payload, 'aborted') === true) return broken();
    const whole = chunks.length === 1 ? (chunks[0] as Buffer) : Buffer.concat(chunks);
    if (!isUtf8(whole)) return finish(badRequest('The body is not UTF-8 text.'));
    const text = whole.toString();
    const weight = bytes < LIGHT_BYTES ? bytes : weighJson(text);
    finish(null, { text: text.charCodeAt(0) === 0xfeff ? text.slice(1) : text, weight, lines });
  });
  const broken = (): void => (finished ? undefined : finish(badRequest('The body was cut short.')));
  payload.on('error', broken).on('close', broken);
  if (payload.destroyed) broken();
}

/** HTTP/2 need not announce a body, and Fastify takes a request with neither a type nor a length for an empty one. */
export function refuseUntypedBody({ raw, body }: FastifyRequest, _reply: unknown, done: (error?: Error) => void): void {
  if (raw.httpVersionMajor !== 2 || body !== undefined) return void done();
  const onData = (): void => {
    raw.off('end', done);
    done(unsupported(SEND_TYPE));
  };
  raw.once('data', onData).once('end', done);
}

const unsupported = (detail: string): Problem => new Problem(415, 'UNSUPPORTED_MEDIA_TYPE', detail);
const tooLarge = (limit: number): Problem => new Problem(413, 'TOO_LARGE', `A body may have ${limit} bytes.`);

export function parseJson(text: string, depth: number, what: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw badRequest(`${what} is not JSON: ${(error as Error).message}`);
  }
  checkValue(value, depth, what);
  return value;
}

function checkValue(value: unknown, room: number, what: string): void {
  if (value === Infinity || value === -Infinity) throw badRequest(`${what} holds a number that is too large.`);
  if (typeof value !== 'object' || value === null) return;
  if (room === 0) throw badRequest(`${what} nests deeper than the limit allows.`);
  for (const member of Array.isArray(value) ? value : Object.values(value)) checkValue(member, room - 1, what);
}

export function parseArray(text: string, depth: number, of: string): unknown[] {
  const items = parseJson(text, depth + 1, 'The body');
  if (!Array.isArray(items)) throw badRequest(`The body must be a JSON array of ${of}.`);
  return items;
}

/** A batch's events. One bad line refuses them all. */
export function parseBatch({ text, lines }: Body, { depth, batchEvents }: Limits): unknown[] {
  const items = lines ? [] : parseArray(text, depth, 'events');
  for (let start = 0, number = 1; lines && start < text.length && items.length <= batchEvents; number++) {
    const end = text.indexOf('\n', start) + 1 || text.length;
    const line = text.slice(start, end);
    if (line.trim() !== '') items.push(parseJson(line, depth, `Line ${number}`));
    start = end;
  }
  if (items.length > batchEvents) throw new Problem(413, 'TOO_LARGE', `A batch may have ${batchEvents} events.`);
  return items;
}
