import { startSilo } from 'millrace';
import { serve } from '../child.ts';
import type { Setting } from '../row.ts';
import { Counter } from './grains.ts';

serve(async ({ dataDir }: Setting) => (await startSilo({ grains: [Counter], dataDir, cluster: {} })).address);
