import { embeddedStore } from '../../../providers/embedded/embedded-store.ts';
import { sharedContract, storeLogContract } from '../../contracts/log.ts';
import { storeContract } from '../../contracts/store.ts';
import { scratchDir } from '../../support/scratch.ts';

function setup() {
  const dataDir = scratchDir();
  return () => embeddedStore({ dataDir });
}

storeContract('embeddedStore', setup);
storeLogContract('embeddedStore', setup, { deduplicates: true, indexesStreams: true });
sharedContract('embeddedStore', setup);
