import type { FastifyRequest } from 'fastify';
import { match, parseToken, type Query, type StartOptions, type SubscribeOptions } from 'millrace';
import { weighJson } from '../shared/memory.ts';
import { quoted } from '../shared/terminal.ts';
import { parseJson } from './body.ts';
import { badRequest } from './problem.ts';

export type StreamRequest = FastifyRequest<{ Params: { namespace: string; key: string } }>;

/** A misspelt parameter is refused, since to ignore it would quietly send or store the wrong events. */
export function parameters(request: FastifyRequest, names: readonly string[]): Record<string, string | undefined> {
  const query = request.query as Record<string, string>;
  for (const name in query) {
    if (!names.includes(name))
      throw badRequest(`There is no parameter ${quoted(name)}. The choices are ${names.join(', ') || 'none'}.`);
    if (typeof query[name] !== 'string') throw badRequest(`The parameter ${name} is given more than once.`);
  }
  return query;
}

/** What a reader asks for. */
export interface Wish {
  readonly start: StartOptions;
  readonly filter: SubscribeOptions['filter'];
  /** About how much memory the filter takes once it is compiled. */
  readonly filterBytes: number;
  /** It has been here before, and would rather go on after a gap than be refused by a stream that keeps nothing. */
  readonly resuming: boolean;
}

/** The parameters that make a wish. */
export const WISHES = ['from', 'after', 'last', 'filter'];

/** A query's compiled form is this many times as large as its data. */
const COMPILED_FACTOR = 12;

export function wishOf({ headers }: FastifyRequest, query: Record<string, string | undefined>): Wish {
  const { from, after, last, filter } = query;
  if ([from, after, last].filter((given) => given !== undefined).length > 1)
    throw badRequest('Give only one of from, after and last.');
  if (last !== undefined && !/^\d+$/.test(last)) throw badRequest('last must be a whole number.');
  // EventSource comes back to the URL that it began with, so the header has to win.
  const id = String(headers['last-event-id'] ?? '') || after;
  let start: StartOptions = {};
  if (id !== undefined) start = placeOf(id) ?? { after: parseToken(id) };
  else if (last !== undefined) start = { last: Number(last) };
  else if (from !== undefined && from !== 'latest') start = placeOf(from) ?? { from: firstOf(from) };
  return {
    start,
    filter: filter === undefined ? undefined : match(parseJson(filter, 64, 'The filter') as Query),
    filterBytes: COMPILED_FACTOR * weighJson(filter ?? ''),
    resuming: id !== undefined,
  };
}

/** Marks a place between events, which is the same place whether it is given as `from` or as `after`. */
const BETWEEN = 'after-';

/** The text for a subscription's position, which `wishOf` reads back. */
export function textOf({ from, after }: StartOptions): string | undefined {
  if (after !== undefined) return BETWEEN + after;
  return from instanceof Date ? from.toISOString() : undefined;
}

function placeOf(text: string): StartOptions | undefined {
  if (text.startsWith(BETWEEN)) return { after: parseToken(text.slice(BETWEEN.length)) };
  return isTime(text) ? { from: timeOf(text) } : undefined;
}

const isTime = (text: string): boolean => /^\d{4}-\d\d-\d\d/.test(text);

function timeOf(text: string): Date {
  // An offset's plus sign arrives as a space unless it was escaped.
  const time = new Date(text.replace(/ (?=\d\d:\d\d$)/, '+'));
  // Date takes the 31st of February for a day in March.
  const isDay = new Date(text.slice(0, 10)).getUTCDate() === Number(text.slice(8, 10));
  if (/^[\d-]{10}(T[\d:.]+(Z|[ +-]\d\d:\d\d))?$/.test(text) && isDay && !Number.isNaN(time.getTime())) return time;
  throw badRequest(`${quoted(text)} is not a time with a zone, such as 2026-03-01T12:00:00Z.`);
}

function firstOf(text: string): StartOptions['from'] {
  if (text === 'earliest') return text;
  if (text.length < 20) throw badRequest('from must be earliest, latest, a time or a token.');
  return parseToken(text);
}
