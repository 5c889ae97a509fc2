// A silo whose handler ends the process on the item 'fatal'. It drains and stops, or as a host keeps running.
import { defineStream, Grain, startSilo } from 'millrace';

const [dataDir, role] = process.argv.slice(2);
const Jobs = defineStream('jobs');
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

class Worker extends Grain {
  static type = 'worker';
  static implicit = role === undefined ? [Jobs] : [];
  #done = this.state('done', () => 0);
  onActivate() {
    this.observe(Jobs, async (job) => {
      if (job === 'fatal later') await pause(400);
      if (job.startsWith('fatal')) process.kill(process.pid, 'SIGKILL');
      if (job.length > 100_000) await pause(2000);
      this.#done.set(this.#done.value + Math.sign(job.length));
    });
  }
}

const silo = await startSilo({
  dataDir,
  grains: [Worker],
  retry: { attempts: 2 },
  cluster: role === 'host' ? {} : undefined,
});
if (role === 'rewind') await silo.subscriptions.add(silo.grain(Worker, 'w'), Jobs, 'k', { from: 'earliest' });
if (role !== 'host') await silo.drain().then(() => silo.stop());
else process.on('SIGTERM', () => silo.stop());
