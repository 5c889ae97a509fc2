import type { FastifyRequest } from 'fastify';
import { match, parseToken, type Query, type StartOptions, type SubscribeOptions } from 'millrace';
import { parseJson } from './body.ts';
import { badRequest, quote } from './problem.ts';

export type StreamRequest = FastifyRequest<{ Params: { namespace: string; key: string } }>;

/** A misspelt parameter is refused, since to ignore it would quietly send or store the wrong events. */
export function parameters(request: FastifyRequest, names: readonly string[]): Record<string, string | undefined> {
  const query = request.query as Record<string, string>;
  for (const name in query) {
    if (!names.includes(name))
      throw badRequest(`There is no parameter ${quote(name)}. The choices are ${names.join(', ') || 'none'}.`);
    if (typeof query[name] !== 'string') throw badRequest(`The parameter ${name} is given more than once.`);
  }
  return query;
}

/** What a reader asks for. */
export interface Wish {
  readonly start: StartOptions;
  readonly filter: SubscribeOptions['filter'];
  /** It has been here before, and would rather go on after a gap than be refused by a stream that keeps nothing. */
  readonly resuming: boolean;
}

export function wishOf(request: FastifyRequest): Wish {
  const { from, after, last, filter } = parameters(request, ['from', 'after', 'last', 'filter', 'access_token']);
  if ([from, after, last].filter((given) => given !== undefined).length > 1)
    throw badRequest('Give only one of from, after and last.');
  if (last !== undefined && !/^\d+$/.test(last)) throw badRequest('last must be a whole number.');
  // EventSource comes back to the URL that it began with, so the header has to win.
  const id = String(request.headers['last-event-id'] ?? '') || after;
  let start: StartOptions = {};
  if (id !== undefined) start = isTime(id) ? { from: timeOf(id) } : { after: parseToken(id) };
  else if (last !== undefined) start = { last: Number(last) };
  else if (from !== undefined && from !== 'latest') start = { from: placeOf(from) };
  return {
    start,
    filter: filter === undefined ? undefined : match(parseJson(filter, 64, 'The filter') as Query),
    resuming: id !== undefined,
  };
}

const isTime = (text: string): boolean => /^\d{4}-\d\d-\d\d/.test(text);

function timeOf(text: string): Date {
  // An offset's plus sign arrives as a space unless it was escaped.
  const time = new Date(text.replace(/ (?=\d\d:\d\d$)/, '+'));
  if (/^[\d-]{10}(T[\d:.]+(Z|[ +-]\d\d:\d\d))?$/.test(text) && !Number.isNaN(time.getTime())) return time;
  throw badRequest(`${quote(text)} is not a time with a zone, such as 2026-03-01T12:00:00Z.`);
}

function placeOf(text: string): StartOptions['from'] {
  if (text === 'earliest') return text;
  if (isTime(text)) return timeOf(text);
  if (text.length < 20) throw badRequest('from must be earliest, latest, a time or a token.');
  return parseToken(text);
}
