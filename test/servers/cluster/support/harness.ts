import { onTestFailed, onTestFinished, vi } from 'vitest';
import { Load } from './load.ts';
import { createRig } from './rig.ts';

// Five processes share the machine, and each wait in a test has a limit of its own.
vi.setConfig({ testTimeout: 400_000 });

/** A rig for the running test, with `count` of its silos started. Their logs are shown if the test fails. */
export async function startCluster(backend, count = 3) {
  const rig = await createRig(backend);
  onTestFinished(() => rig.close());
  onTestFailed(() => console.error(rig.log().join('\n')));
  await rig.start(count);
  return rig;
}

/** Resolves once work is flowing. */
export async function startLoad(rig, options = undefined) {
  const load = await Load.start(rig, options);
  onTestFinished(() => load.abandon());
  await load.flowing();
  load.takePausesMs();
  return load;
}

/** A key whose grain of that type lives on `silo`. */
export async function keyOn(silo, type) {
  for (let n = 0; n < 1000; n++) if ((await silo.ask('call', type, `own${n}`, 'where')) === silo.name) return `own${n}`;
  throw new Error(`Silo ${silo.name} hosts no ${type}.`);
}
