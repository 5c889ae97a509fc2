import { memoryStore, storeStreams } from 'millrace';
import { streamSuite } from '../../contracts/streams.ts';

streamSuite('the memory store', () => {
  const store = memoryStore();
  return { store: () => store, provider: storeStreams };
});
