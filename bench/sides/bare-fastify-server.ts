import type { AddressInfo } from 'node:net';
import Fastify from 'fastify';
import { serve } from '../child.ts';
import { type Reading, Tally } from '../workload.ts';

serve(async () => {
  const [app, tally] = [Fastify(), new Tally()];
  app.post<{ Body: Reading }>('/streams/:namespace/:key', ({ body }) => ({ count: tally.add(body) }));
  app.post<{ Params: { key: string } }>('/grains/device/:key/totals', ({ params }) => tally.of(params.key));
  app.post('/drain', () => ({}));
  await app.listen({ port: 0, host: '127.0.0.1' });
  return (app.server.address() as AddressInfo).port;
});
