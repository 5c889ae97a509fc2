import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { cleanEnv, project } from '../apps/cli/support.ts';
import { scratchDir } from '../support/scratch.ts';

export const MIB = 2 ** 20;
export const SECRET = 'the secret of a test of the doors';
/** The second is Node 20's default. Node 24's is larger, and would raise every limit that is a share of the heap. */
export const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=256 --max-semi-space-size=16' };

export const range = (length) => Array.from({ length }, (_, index) => index);
export const emptyObjects = (count) => `[${'{},'.repeat(count - 1)}{}]`;

const APP = `import { defineStream, Grain } from 'millrace';
const [Counted, Plain, Poison] = ['counted', 'plain', 'poison'].map((name) => defineStream(name));
let open;
const opened = new Promise((resolve) => (open = resolve));
class Tally extends Grain {
  static type = 'tally';
  static implicit = [Counted, Poison];
  static options = { callTimeoutMs: Infinity };
  #count = this.state('count', () => 0);
  onActivate() {
    this.observe(Counted, () => this.#count.set(this.#count.value + 1));
    this.observe(Poison, () => { throw new Error('Poison.'); });
  }
  count() { return this.#count.value; }
  text(length) { return 'x'.repeat(length); }
  async hold(value) { await opened; return value.length; }
  open() { open(); }
}
export default {
  grains: [Tally],
  retry: { attempts: 1 },
  cluster: { secret: '${SECRET}' },
  gateway: {
    port: 0,
    streams: [Counted, Plain, Poison].map((stream) => ({ stream, publish: true, subscribe: true })),
    grains: [{ grain: Tally, methods: 'all' }],
  },
};`;

function ask(url, method, body, headers) {
  return new Promise((resolve, reject) => {
    const options = { method, agent: false, headers: { 'content-type': 'application/json', ...headers } };
    request(url, options, async (response) => {
      const body = JSON.parse(Buffer.concat(await response.toArray()).toString());
      resolve({ status: response.statusCode, body });
    })
      .on('error', reject)
      .end(body);
  });
}

/** A project whose commands all have a small heap. */
export function smallProject(files = {}) {
  const app = project(scratchDir(), { 'app.mjs': APP, ...files }, { ...cleanEnv, ...SMALL_HEAP });
  onTestFinished(() => app.close());
  return app;
}

/** A silo in a process with a small heap, and every door of it open. */
export async function smallSilo() {
  const app = smallProject();
  const [{ gateway, admin, cluster, pid }] = (await app.run()).silos;
  const { token } = JSON.parse(readFileSync(join(app.dir, '.millrace', 'run', `${pid}.json`), 'utf8'));
  const post = (path, body, headers) => ask(gateway + path, 'POST', body, headers);
  const count = async (key) => (await post(`/grains/tally/${key}/count`)).body;
  return {
    ...app,
    gateway,
    cluster,
    post,
    count,
    get: (path) => ask(gateway + path, 'GET'),
    admin: (path) => ask(`${admin}/admin/${path}`, 'GET', undefined, { authorization: `Bearer ${token}` }),
    /** Sends text, and reads no more than the answer's first bytes, which it gives with the socket. */
    stall(text) {
      const socket = connect(Number(new URL(gateway).port), '127.0.0.1');
      onTestFinished(() => void socket.destroy());
      socket.write(text);
      return new Promise((resolve, reject) => {
        socket.on('error', reject).once('data', (chunk) => {
          resolve({ socket: socket.pause(), status: Number(chunk.toString('latin1', 9, 12)) });
        });
      });
    },
    async expectServing() {
      await expect.poll(async () => (await post('/streams/counted/afterwards', '1')).status).toBe(200);
      await expect.poll(() => count('afterwards')).toBe(1);
    },
  };
}
