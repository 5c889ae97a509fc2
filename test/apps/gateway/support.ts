import { request } from 'node:http';
import { defineStream, Grain, memoryStore, simpleStreams, startSilo } from 'millrace';
import { startGateway } from 'millrace/gateway';
import { onTestFinished } from 'vitest';
import WebSocket from 'ws';
import { z } from 'zod';
import { recordingLogger } from '../../support/scratch.ts';

export const Notes = defineStream('notes');
export const Orders = defineStream('orders', { schema: z.object({ total: z.number().positive() }) });
export const Live = defineStream('live', { provider: 'live' });

/** Lets a test decide when `wait` returns. */
export const latch = { entered: 0, opened: Promise.resolve() };

export class Tally extends Grain {
  static type = 'tally';
  static implicit = [Notes];
  static options = { methods: { seen: { readOnly: true }, scaled: { readOnly: true } } };
  #items = this.state('items', () => []);

  onActivate() {
    this.observe(Notes, (item) => this.#items.set([...this.#items.value, item]));
  }
  seen() {
    return this.#items.value;
  }
  scaled(factor) {
    if (factor < 0) throw new RangeError('The factor is negative.');
    return this.#items.value.length * factor;
  }
  add(item) {
    this.#items.set([...this.#items.value, item]);
  }
  oddities() {
    const bytes = Uint8Array.of(1, 2);
    return [new Date(0), 2n ** 70n, new Map([[1, new Set('a')]]), bytes, Number.NaN, this.grain(Tally, 'other')];
  }
  async wait() {
    latch.entered++;
    await latch.opened;
  }
  secret() {
    return 'secret';
  }
  async *countUp() {
    yield 1;
  }
}

export const exposed = {
  streams: [Notes, Orders, Live].map((stream) => ({ stream, publish: true, subscribe: true })),
  grains: [{ grain: Tally, methods: ['seen', 'add', 'oddities', 'wait', { name: 'scaled', cacheMs: 600_000 }] }],
};

export async function openSilo(options = {}) {
  const silo = await startSilo({
    grains: [Tally],
    store: memoryStore(),
    logger: recordingLogger(),
    ...options,
    providers: { live: simpleStreams(), ...options.providers },
  });
  onTestFinished(() => silo.stop());
  return silo;
}

export async function serve(silo, options = {}) {
  const logger = recordingLogger();
  const seen = {};
  const extend = (app, access) => {
    seen.server = app.server;
    return options.extend?.(app, access);
  };
  const gateway = await startGateway(silo, { port: 0, logger, ...exposed, ...options, extend });
  onTestFinished(() => gateway.close());
  return { silo, gateway, server: seen.server, logger, ...callerOf(gateway.url) };
}

export const setUp = async (options = {}, siloOptions = {}) => serve(await openSilo(siloOptions), options);

/** Uses node:http, since fetch does not let a test choose Host or Upgrade. */
export function callerOf(url) {
  const send = (method, path, body, headers) =>
    new Promise((resolve, reject) => {
      const outgoing = request(url + path, { method, headers, agent: false }, async (response) => {
        const text = Buffer.concat(await response.toArray()).toString();
        const isJson = /json/.test(response.headers['content-type']);
        resolve({ status: response.statusCode, headers: response.headers, body: isJson ? JSON.parse(text) : text });
      });
      outgoing.on('error', reject).end(body);
    });
  const postText = (path, text, headers) =>
    send('POST', path, text, { 'content-type': 'application/json', ...headers });
  return {
    send,
    postText,
    get: (path, headers) => send('GET', path, undefined, headers),
    post: (path, value, headers) => postText(path, JSON.stringify(value), headers),
    sse: (path, headers) => sse(url + path, headers),
    socket: (path, headers) => socket(url + path, headers),
  };
}

function newReader(controls) {
  const frames = [];
  onTestFinished(controls.leave);
  const items = () => frames.filter(({ type }) => type === 'item').map(({ item }) => item);
  return { frames, items, types: () => frames.map(({ type }) => type), closed: false, ...controls };
}

function sse(url, headers) {
  return new Promise((resolve, reject) => {
    const outgoing = request(url, { headers, agent: false }, (response) => {
      const reader = newReader({
        status: response.statusCode,
        blocks: [],
        pause: () => response.pause(),
        resume: () => response.resume(),
        leave: () => void response.destroy(),
      });
      let rest = '';
      response.setEncoding('utf8').on('data', (chunk) => {
        const blocks = (rest + chunk).split('\n\n');
        rest = blocks.pop();
        for (const block of blocks) {
          reader.blocks.push(block);
          reader.lastId = /^id: (.*)$/m.exec(block)?.[1] ?? reader.lastId;
          const data = /^data: (.*)$/m.exec(block)?.[1];
          if (data !== undefined) reader.frames.push(JSON.parse(data));
        }
      });
      response.on('error', () => {}).on('close', () => Object.assign(reader, { closed: true }));
      resolve(reader);
    });
    outgoing.on('error', reject).end();
  });
}

function socket(url, headers) {
  return new Promise((resolve, reject) => {
    const link = new WebSocket(url, { headers });
    const reader = newReader({
      link,
      pause: () => link.pause(),
      resume: () => link.resume(),
      leave: () => link.terminate(),
    });
    link.on('error', reject).on('close', (code) => Object.assign(reader, { closed: true, code }));
    link.on('message', (data) => {
      const frame = JSON.parse(data);
      reader.frames.push(frame);
      reader.lastId = frame.token ?? reader.lastId;
      resolve(reader);
    });
  });
}
