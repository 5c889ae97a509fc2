import type { Side } from '../row.ts';
import { Workload } from '../workload.ts';

export const importAndStart: Side = async ({ dataDir }) => {
  const startedAt = performance.now();
  const { Device, Readings, withSilo } = await import('./grains.ts');
  const importMs = performance.now() - startedAt;
  return withSilo({ grains: [Device], dataDir }, async (silo) => {
    const bothMs = performance.now() - startedAt;
    const workload = new Workload(1);
    const reading = workload.reading(0);
    await silo.stream(Readings, reading.device).next(reading);
    await silo.drain();
    await workload.check(1, (key) => silo.grain(Device, key).totals());
    return { import: importMs, both: bothMs };
  });
};
