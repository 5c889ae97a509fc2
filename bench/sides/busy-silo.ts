import { hash } from 'node:crypto';
import { startSilo } from 'millrace';
import { serve } from '../child.ts';
import type { Reading } from '../workload.ts';
import { Device } from './grains.ts';

const ROUNDS = 500;

/** Spends a few hundred microseconds on each event, which is many times what delivering it costs. */
class BusyDevice extends Device {
  static override readonly type = 'busy-device';

  override _record(reading: Reading): void {
    let digest = reading.device;
    for (let round = 0; round < ROUNDS; round++) digest = hash('sha256', digest);
    super._record(reading);
  }
}

serve(async (dataDir: string) => (await startSilo({ grains: [BusyDevice], dataDir, cluster: {} })).address);
