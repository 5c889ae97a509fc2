import { expect } from 'vitest';
import { startCluster, startLoad } from './harness.ts';

/** Kills one of three silos under load, and brings it back. The pauses are reported, and never asserted. */
export async function survivesKill(backend, annotate) {
  const rig = await startCluster(backend);
  const load = await startLoad(rig);
  const [victim] = rig.silos;

  await victim.kill();
  await load.flowing();
  const { calls, events } = load.takePausesMs();
  await annotate(`After kill -9, calls paused for ${Math.round(calls)} ms and events for ${Math.round(events)} ms.`);
  await rig.formed();
  await victim.start();
  await load.flowing();

  expect(await load.finish()).toEqual([]);
}
