import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';

/**
 * The part of a Schema Registry's REST API that fetches schemas, on loopback. A schema's id is its place in `schemas`,
 * from 1. `status` makes it fail every request, or as `'silence'` never answer one. `stop` and `start` take its port away
 * and bring it back.
 */
export async function schemaRegistry(schemas) {
  const server = createServer((request, response) => {
    if (self.status === 'silence') return;
    const found = schemas[Number(/^\/schemas\/ids\/(\d+)$/.exec(request.url)?.[1]) - 1];
    const status = self.status ?? (found === undefined ? 404 : 200);
    response.writeHead(status, { 'content-type': 'application/vnd.schemaregistry.v1+json', connection: 'close' });
    response.end(JSON.stringify(status === 200 ? found : { error_code: status, message: `Refused with ${status}` }));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  const self = {
    host: `http://127.0.0.1:${port}`,
    status: undefined,
    start: () => once(server.listen(port, '127.0.0.1'), 'listening'),
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
  onTestFinished(self.stop);
  return self;
}
