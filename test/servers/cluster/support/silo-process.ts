import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { freePort } from '../../../support/scratch.ts';
import { startProxy } from './proxy.ts';

export const SECRET = 'a secret for tests';

export function forkProgram(name, argument) {
  const path = fileURLToPath(new URL(`../programs/${name}.mjs`, import.meta.url));
  return fork(path, [JSON.stringify(argument)], { execArgv: [], stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
}

/**
 * One silo through all its restarts. Others reach it through `links.peers`, which keeps its address, and it reaches
 * its store's server, if there is one, through `links.store`.
 */
export class SiloProcess {
  /** Its log lines, its refused writes, and what its grains have told, in all its lives. */
  notes = [];
  links = {};
  /** Resolves with the exit code or the signal. */
  exited = Promise.resolve(0);
  running = false;
  #backend;
  #child;
  #port;
  #asked = new Map();
  #lastId = 0;

  static async create(name, backend) {
    const silo = new SiloProcess();
    silo.name = name;
    silo.links.peers = await startProxy(() => silo.#port);
    silo.links.store = await startProxy(() => backend.storePort);
    silo.#backend = backend.describe(silo.links.store.port);
    return silo;
  }

  async start(options = {}) {
    const port = await freePort();
    const cluster = { port, advertise: this.links.peers.address, secret: SECRET, labels: { name: this.name } };
    this.#port = port;
    this.#child = forkProgram('silo', { name: this.name, backend: this.#backend, cluster, ...options });
    this.#child.on('message', (message) => this.#hear(message));
    this.exited = once(this.#child, 'exit').then(([code, signal]) => this.#ended(signal ?? code));
    try {
      await this.ask('start');
    } catch (error) {
      await this.kill();
      // Another process may take a free port before the silo does.
      if (error.message.includes('EADDRINUSE')) return this.start(options);
      throw error;
    }
    this.running = true;
    return this;
  }

  ask(command, ...args) {
    return new Promise((resolve, reject) => {
      const id = ++this.#lastId;
      this.#asked.set(id, { resolve, reject });
      this.#child.send({ id, command, args }, (error) => error && reject(exitError(this.name, error.code)));
    });
  }

  /** The names of the members, as this silo sees them. */
  async members() {
    return (await this.ask('status')).silos.map(({ labels }) => labels.name).sort();
  }

  logged(pattern) {
    return this.notes.filter(({ message }) => message !== undefined && pattern.test(message));
  }

  signal(name) {
    this.#child?.kill(name);
  }

  /** Resolves once a counter's handler has changed its state, and stopped the process there. */
  async freezeInHandler() {
    const frozen = new Promise((resolve) => this.#child.on('message', ({ note }) => note?.freezing && resolve()));
    await this.ask('arm', 'freeze in a handler');
    await Promise.race([frozen, this.exited]);
  }

  kill() {
    return this.#end('SIGKILL');
  }

  async stop() {
    const status = await this.#end('SIGTERM');
    if (status !== 0) throw exitError(this.name, status);
  }

  async close() {
    await this.kill();
    for (const link of Object.values(this.links)) link.close();
  }

  #end(signal) {
    this.running = false;
    this.signal(signal);
    return this.exited;
  }

  #hear({ note, id, result, error }) {
    if (note !== undefined) return this.notes.push({ at: Date.now(), ...note });
    const asked = this.#asked.get(id);
    this.#asked.delete(id);
    if (error === undefined) asked?.resolve(result);
    else asked?.reject(Object.assign(new Error(error.message), error));
  }

  #ended(status) {
    this.running = false;
    this.#port = undefined;
    this.notes.push({ at: Date.now(), level: 'info', message: `The process ended with ${status}.` });
    for (const { reject } of this.#asked.values()) reject(exitError(this.name, status));
    this.#asked.clear();
    return status;
  }
}

const exitError = (name, status) => Object.assign(new Error(`Silo ${name} ended: ${status}`), { code: 'EXITED' });
