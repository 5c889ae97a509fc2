import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { freePort } from '../../support/scratch.ts';

export const portOf = (address) => Number(address.split(':').at(-1));

/** A server on loopback that is closed, with its sockets, when the test ends. */
export async function testServer(greet) {
  const sockets = new Set();
  let connections = 0;
  const server = createServer((socket) => {
    sockets.add(socket.on('error', () => {}).on('close', () => sockets.delete(socket)));
    connections++;
    greet(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const cut = () => {
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(() => {
    server.close();
    cut();
  });
  return { address: `127.0.0.1:${server.address().port}`, cut, connections: () => connections };
}

/** Passes connections on to its `target`, or with none hangs up, and keeps what goes each way. */
export async function testProxy(target = undefined) {
  const [inbound, outbound] = [[], []];
  const server = await testServer((near) => {
    if (proxy.target === undefined) return near.destroy();
    const far = connect(portOf(proxy.target), '127.0.0.1').on('error', () => {});
    for (const [from, to, chunks] of [
      [near, far, inbound],
      [far, near, outbound],
    ]) {
      from.setNoDelay(true).on('data', (chunk) => chunks.push(chunk));
      from.on('close', () => to.destroySoon()).pipe(to);
    }
  });
  const proxy = {
    ...server,
    target,
    inbound: () => Buffer.concat(inbound),
    /** How often some text has crossed. */
    count: (text) =>
      Buffer.concat([...inbound, ...outbound])
        .toString('latin1')
        .split(text).length - 1,
  };
  return proxy;
}

/** Starts a silo that others and clients reach only through the proxy. */
export async function startBehindProxy(cluster, name, options = {}) {
  const proxy = await testProxy();
  const port = await freePort();
  proxy.target = `127.0.0.1:${port}`;
  const silo = await cluster.start(name, {
    ...options,
    cluster: { ...options.cluster, port, advertise: proxy.address },
  });
  return [silo, proxy];
}
