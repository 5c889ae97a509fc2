import { type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { type Contact, findContacts } from '../admin/contact.ts';
import { dataDirOf, readLayers } from './config/layers.ts';
import { Failure, failureOf } from './failure.ts';
import type { Flags } from './invocation.ts';

/** A silo that does not answer the first question within this long is taken to be frozen. */
const GREETING_MS = 15_000;

export interface Request {
  readonly method?: 'POST' | 'DELETE';
  readonly query?: Readonly<Record<string, string | number | undefined>>;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: string;
  readonly signal?: AbortSignal;
}

/** Talks to one silo's administrator's listener. It uses node:http, since `fetch` would fold away a key such as "..". */
export class AdminClient {
  readonly contact: Contact;

  constructor(contact: Contact) {
    this.contact = contact;
  }

  send(
    segments: readonly string[],
    { method, query = {}, headers, body, signal }: Request = {},
  ): Promise<IncomingMessage> {
    const given = Object.entries(query).flatMap(([name, value]) =>
      value === undefined ? [] : `${name}=${encodeURIComponent(value)}`,
    );
    const options = {
      method,
      signal,
      path: `/${segments.map(encodeURIComponent).join('/')}?${given.join('&')}`,
      headers: {
        authorization: `Bearer ${this.contact.token}`,
        ...(body !== undefined && { 'content-type': 'application/json' }),
        ...headers,
      },
    };
    return new Promise((resolve, reject) => {
      request(this.contact.url, options, resolve)
        .on('error', ({ code, message }: NodeJS.ErrnoException) => {
          const what = `The silo in process ${this.contact.pid} did not answer: ${message}.`;
          reject(new Failure(code === 'ECONNREFUSED' ? 'NOT_RUNNING' : 'SILO_LOST', what));
        })
        .end(body);
    });
  }

  /** Throws the silo's refusal, if it is one. */
  async open(segments: readonly string[], options?: Request): Promise<IncomingMessage> {
    const response = await this.send(segments, options);
    if ((response.statusCode ?? 0) < 300) return response;
    const { code = 'FAILED', detail = `The silo answered with ${response.statusCode}.` } = await text(response)
      .then(JSON.parse)
      .catch(() => ({}));
    const [list] = segments;
    const isEmbedded = this.contact.index === undefined;
    const isUnlisted = code === 'NOT_FOUND' && (list === 'streams' || (list === 'grains' && isEmbedded));
    const advice = `If the name is right, add it to ${isEmbedded ? "startAdmin's" : "the app's"} ${list}.`;
    throw new Failure(code, isUnlisted ? `${detail} ${advice}` : detail);
  }

  async json<T>(segments: readonly string[], options?: Request): Promise<T> {
    return JSON.parse((await text(await this.open(segments, options))) || 'null') as T;
  }
}

/** The silos that run on the configured data directory, and answer. Unless `all` are wanted, it stops at the first. */
export async function findSilos(flags: Flags, all = false): Promise<[AdminClient, ...AdminClient[]]> {
  const dataDir = dataDirOf(readLayers(flags));
  let trouble = new Failure(
    'NOT_RUNNING',
    `No silo answers on ${dataDir}. If your own program runs one, have it call startAdmin(silo, { dataDir }) from millrace/admin. Otherwise start one with "millrace run".`,
  );
  const found: AdminClient[] = [];
  for (const contact of findContacts(dataDir)) {
    const client = new AdminClient(contact);
    try {
      await client.json(['admin', 'feeds'], { signal: AbortSignal.timeout(GREETING_MS) });
      if (found.push(client) > 0 && !all) break;
    } catch (error) {
      if (failureOf(error).code === 'NOT_RUNNING') continue;
      if (all) throw error;
      trouble = failureOf(error);
    }
  }
  const [first, ...others] = found;
  if (first === undefined) throw trouble;
  return [first, ...others];
}

export const findSilo = async (flags: Flags): Promise<AdminClient> => (await findSilos(flags))[0];
