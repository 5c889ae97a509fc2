import { embeddedStore, storeStreams } from 'millrace';
import { streamSuite } from '../../contracts/streams.ts';
import { scratchDir } from '../../support/scratch.ts';

streamSuite('the embedded store', () => {
  const dataDir = scratchDir();
  return { store: () => embeddedStore({ dataDir }), provider: storeStreams };
});
