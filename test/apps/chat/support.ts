import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { memoryStore, startSilo } from 'millrace';
import { expect, onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { startChat } from '../../../apps/chat/server.ts';
import { chatSiloOptions } from '../../../apps/chat/silo-options.ts';

export const MAIN = fileURLToPath(new URL('../../../dist/apps/chat/main.js', import.meta.url));

export const UNLIMITED = {
  messagesPerSecond: Infinity,
  messageBurst: Infinity,
  unacknowledged: Infinity,
  framesPerSecond: Infinity,
  frameBurst: Infinity,
};

export async function chatSilo(providers = {}, respond = undefined) {
  const options = chatSiloOptions(respond);
  const silo = await startSilo({ ...options, store: memoryStore(), providers: { ...options.providers, ...providers } });
  onTestFinished(() => silo.stop());
  return silo;
}

/** A server in this process. Unless the test takes its errors, one fails the test. */
export async function serve(silo, limits = {}, options = {}) {
  const errors = [];
  const chat = await startChat(silo, { limits, onError: (error) => errors.push(error), ...options });
  onTestFinished(async () => {
    await chat.close();
    expect(errors).toEqual([]);
  });
  return chat;
}

/** The built program, as `npm run chat` starts it. */
export async function spawnServer(dataDir, port = 0) {
  const child = spawn(process.execPath, [MAIN, '--port', String(port), '--data-dir', dataDir], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'exit');
  const kill = async (signal = 'SIGKILL') => {
    child.kill(signal);
    return (await exited)[0];
  };
  onTestFinished(() => kill());
  const [line] = await Promise.race([once(child.stdout, 'data'), exited]);
  const [url, actualPort] = /http:\/\/127\.0\.0\.1:(\d+)/.exec(String(line));
  return { url, port: Number(actualPort), kill };
}

export class Client {
  frames = [];
  messages = [];
  closed = undefined;

  constructor({ port }, query, options = {}) {
    this.socket = new WebSocket(`ws://127.0.0.1:${port}/socket?${new URLSearchParams(query)}`, options);
    this.socket.on('error', () => {});
    this.socket.on('close', (code, reason) => {
      this.closed = { code, reason: String(reason) };
    });
    this.socket.on('message', (data) => {
      const frame = JSON.parse(data);
      this.frames.push(frame);
      if (frame.type === 'messages') this.messages.push(...frame.messages);
    });
    onTestFinished(() => this.socket.terminate());
  }

  get texts() {
    return this.messages.map(({ text }) => text);
  }

  get token() {
    return this.messages.at(-1)?.token;
  }

  all(type) {
    return this.frames.filter((frame) => frame.type === type);
  }

  last(type) {
    return this.frames.findLast((frame) => frame.type === type);
  }

  send(frame) {
    this.socket.send(JSON.stringify(frame));
  }

  /** Resolves with the server's answer: an ack or a refusal. */
  async say(text, id = randomUUID()) {
    const before = this.frames.length;
    const answer = () => this.frames.slice(before).find((frame) => frame.id === id);
    this.send({ type: 'say', id, text });
    await expect.poll(answer, { interval: 2 }).toBeDefined();
    return answer();
  }
}

/** Resolves once the user is in the room. */
export async function join(server, name, query = {}, options = {}) {
  const client = new Client(server, { name, room: 'general', ...query }, options);
  await expect.poll(() => client.last('presence') && client.last('inbox'), { interval: 2 }).toBeDefined();
  return client;
}

export const numbered = (count, from = 0) => Array.from({ length: count }, (_, index) => `message ${from + index}`);

export const stored = (texts) => texts.map((text) => ({ id: randomUUID(), user: 'writer', text, mentions: [] }));

/** A host whose streams have some methods replaced. `change` gets a stream and its namespace. */
export function tampered(silo, change) {
  return {
    grain: (type, key) => silo.grain(type, key),
    stream(definition, key) {
      const stream = silo.stream(definition, key);
      const { next, subscribe } = stream;
      return { next: next.bind(stream), subscribe: subscribe.bind(stream), ...change(stream, definition.namespace) };
    },
  };
}

/** An assistant's function that says "Well, " and then waits, whatever its signal does, for the test to `finish` it. */
export function scripted() {
  const calls = [];
  async function* respond(prompt, signal) {
    const rest = new Promise((finish) => calls.push({ prompt, signal, finish }));
    yield 'Well, ';
    yield await rest;
  }
  return { calls, respond };
}
