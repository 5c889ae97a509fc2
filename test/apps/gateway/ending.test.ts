import { connect } from 'millrace';
import { expect, test } from 'vitest';
import { freePort } from '../../support/scratch.ts';
import { openSilo, serve } from './support.ts';

test("a reader is told when the gateway's client is closed", async () => {
  const silo = await openSilo({ cluster: { port: await freePort() } });
  const client = await connect({ seeds: [silo.address] });
  const reader = await (await serve(client)).sse('/streams/notes/a');
  await client.close();
  await expect.poll(() => reader.frames.at(-1)?.problem).toMatchObject({ status: 503, code: 'SILO_STOPPED' });
});
