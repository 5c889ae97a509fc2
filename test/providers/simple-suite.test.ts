import { memoryStore, simpleStreams } from 'millrace';
import { streamSuite } from '../contracts/streams.ts';

const setup = (fireAndForget) => () => {
  const store = memoryStore();
  return { store: () => store, provider: (options) => simpleStreams({ ...options, fireAndForget }) };
};

streamSuite('an awaited simple provider', setup(false), { delivery: 'awaited' });
streamSuite('a fire-and-forget simple provider', setup(true), { delivery: 'fire-and-forget' });
