// The program of each silo after the first. It reads no input: it only hosts its share of the grains.
import { SILO_STOP_MS, serveParent } from '../shared/silo-process.ts';
import { whenAborted } from '../shared/stop-signal.ts';
import { type SiloJob, startIotSilo } from './silos.ts';

await serveParent<SiloJob>(async (job, stop, ready) => {
  const silo = await startIotSilo(job, stop);
  ready('');
  await whenAborted(stop);
  await silo.stop({ timeoutMs: SILO_STOP_MS });
});
