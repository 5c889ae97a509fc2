// The program of each process that --silos starts.
import { serveParent } from '../shared/silo-process.ts';
import { serve } from './serve.ts';

await serveParent(serve);
