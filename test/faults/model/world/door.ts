import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const HOST = '127.0.0.1';

async function listen(server) {
  await once(server.listen(0, HOST), 'listening');
  return server.address().port;
}

/** A proxy through which the other silos reach one silo, so that their links to it can be cut. */
export class Door {
  readonly #sockets = new Set();
  readonly #server = createServer({ noDelay: true }, (socket) => this.#admit(socket));
  #port;
  #cuts = 0;

  /** Resolves with the silo's `cluster` options. */
  async open() {
    const advertise = `${HOST}:${await listen(this.#server)}`;
    const probe = createServer();
    this.#port = await listen(probe);
    await once(probe.close(), 'close');
    return { host: HOST, port: this.#port, advertise };
  }

  /** Gives the function that mends the cut. */
  cut() {
    this.#cuts++;
    for (const socket of this.#sockets) socket.destroy();
    return () => this.#cuts--;
  }

  /** Until now it holds its port, so that those who dial a dead silo reach nobody else. */
  close() {
    this.cut();
    this.#server.close();
  }

  #admit(outer) {
    if (this.#cuts > 0) return void outer.destroy();
    const inner = connect({ host: HOST, port: this.#port, noDelay: true });
    for (const [from, to] of [
      [outer, inner],
      [inner, outer],
    ]) {
      this.#sockets.add(from);
      from.on('error', () => to.destroy());
      from.on('close', () => this.#sockets.delete(from));
      from.pipe(to);
    }
  }
}
