import { stopSignal } from '../../shared/stop-signal.ts';
import { validate } from '../config/validate.ts';
import { type Addresses, layersOf, newJob } from '../host/job.ts';
import { type Action, type Flags, print } from '../invocation.ts';

/** A cluster that is not `joinable` has a secret that nobody else knows. */
function announce(flags: Flags, joinable: boolean, silos: readonly Addresses[]): void {
  const lines = silos.flatMap(({ pid, gateway, probes, admin, cluster }) => [
    `A silo is running in process ${pid}.`,
    ...(gateway === undefined ? [] : [`  gateway    ${gateway}`]),
    ...(cluster === undefined || !joinable ? [] : [`  cluster    ${cluster}`]),
    ...(probes === undefined ? [] : [`  probes     ${probes}/health`]),
    `  dashboard  ${admin}/dashboard/ ("millrace dashboard" prints a link that signs you in)`,
  ]);
  print(flags, { silos }, lines);
}

export const run: Action = async ([app], flags) => {
  const job = newJob(app, flags);
  const config = validate(layersOf(job));
  const stop = stopSignal(process.env.npm_lifecycle_event === 'npx' ? 'npx' : 'start');
  if (config.silos > 1) {
    const { supervise } = await import('../host/supervisor.ts');
    await supervise(job, config, stop, (silos) => announce(flags, config['cluster.enabled'] === true, silos));
  } else {
    const { host } = await import('../host/host.ts');
    await host(job, stop, (silo) => announce(flags, true, [silo]));
  }
};
