import { embeddedStore } from 'millrace';
import { azureQueueStreams } from 'millrace/azure-queue';
import { afterAll } from 'vitest';
import { streamSuite } from '../../contracts/streams.ts';
import { scratchDir } from '../../support/scratch.ts';
import { foreignQueue } from '../azure-queue/support.ts';
import { azuriteServer } from '../support/azurite.ts';

const azurite = await azuriteServer();
afterAll(() => azurite.stop());

function setup() {
  const [{ connectionString }, dataDir, queues] = [azurite, scratchDir(), [foreignQueue(azurite).name]];
  return {
    store: () => embeddedStore({ dataDir }),
    provider: (options) => azureQueueStreams({ ...options, connectionString, queues }),
  };
}

streamSuite('Azure Queue', setup, { crowd: 1500 });
