import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** A link that can be cut: a TCP proxy on loopback to the loopback port that `targetPort()` gives, if it gives one. */
export async function startProxy(targetPort) {
  const sockets = new Set();
  let cut = null;
  let held = [];
  const pass = (action) => (cut === 'black hole' ? held.push(action) : action());
  const track = (socket) => {
    sockets.add(socket);
    return socket
      .setNoDelay(true)
      .on('error', () => {})
      .on('close', () => sockets.delete(socket));
  };
  const forward = (from, to) => {
    from.on('data', (chunk) => pass(() => to.write(chunk)));
    from.on('end', () => pass(() => to.end()));
    from.on('close', () => pass(() => to.destroySoon()));
  };

  const server = createServer({ allowHalfOpen: true }, (near) => {
    const port = targetPort();
    track(near);
    if (cut === 'reset' || port === undefined) return near.resetAndDestroy();
    const far = track(connect({ port, host: '127.0.0.1', allowHalfOpen: true }));
    forward(near, far);
    forward(far, near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();

  return {
    port,
    address: `127.0.0.1:${port}`,
    /** A `'reset'` ends and refuses connections. A `'black hole'` says nothing, and lets nothing through. */
    cut(how) {
      cut = how;
      if (how === 'reset') for (const socket of sockets) socket.destroy();
    },
    /** What a black hole held back arrives now, late, as TCP would resend it. */
    heal() {
      const late = held;
      [cut, held] = [null, []];
      for (const action of late) action();
    },
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
