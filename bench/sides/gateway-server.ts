import { startSilo } from 'millrace';
import { startGateway } from 'millrace/gateway';
import { serve } from '../child.ts';
import type { Setting } from '../row.ts';
import { Device, Readings } from './grains.ts';

serve(async ({ dataDir }: Setting) => {
  const silo = await startSilo({ grains: [Device], dataDir });
  const { port } = await startGateway(silo, {
    port: 0,
    streams: [{ stream: Readings, publish: true }],
    grains: [{ grain: Device, methods: ['totals'] }],
    // The rate is still counted, but no machine is fast enough to be refused.
    limits: { requestsPerSecond: 10_000_000 },
    extend: (app) => app.post('/drain', () => silo.drain().then(() => ({}))),
  });
  return port;
});
