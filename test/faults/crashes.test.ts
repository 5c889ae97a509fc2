import { crashSuite } from '../contracts/crashes.ts';
import { scratchDir } from '../support/scratch.ts';

const backend = () => ({ store: ['embedded', { dataDir: scratchDir() }], provider: ['store', { partitions: 2 }] });

crashSuite('the embedded store', backend, { kills: 6 });
