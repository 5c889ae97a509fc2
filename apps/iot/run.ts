import { pipeline } from 'node:stream/promises';
import { MillraceError, type Silo, startSilo } from 'millrace';
import { backendOptions } from '../shared/backend-flags.ts';
import { counted, whole } from '../shared/terminal.ts';
import type { Command } from './command-line.ts';
import { iotGrains } from './grains/all.ts';
import { ingest, Totals } from './ingest.ts';
import type { Progress } from './progress.ts';
import { type Input, openInput } from './read/input.ts';
import { report } from './report.ts';
import { simulate } from './simulate.ts';

/** How long a stopped run waits for what it has published, in order to print figures. The rest waits in the log. */
const LAST_DRAIN_MS = 5_000;

/** Publishes the input or the simulation, and waits until it is handled. False if a signal cut that short. */
async function feed(silo: Silo, input: Input | undefined, command: Command, progress: Progress, signal: AbortSignal) {
  const { say } = progress;
  const totals = new Totals();
  const started = performance.now();
  const seconds = (): number => (performance.now() - started) / 1000;
  let stage = 'Starting';
  let fraction: number | undefined;
  progress.show(() => ({ stage, fraction, detail: counted(totals.counted, 'event') }));
  try {
    if (input === undefined) {
      stage = 'Simulating';
      await simulate(silo, { ...command, signal, onProgress: (done) => (fraction = done) }, totals);
    } else {
      const onProgress = (now: string, bytes: number): void => {
        stage = now;
        fraction = input.size ? bytes / input.size : undefined;
      };
      await ingest(silo, input, { ...command, signal, say, onProgress }, totals);
    }
    stage = 'Finishing';
    await silo.drain({ signal });
  } catch (error) {
    if (!signal.aborted) {
      if (input && totals.counted > 0)
        say('The rows so far are kept. A new run goes on after them, if they are the same.');
      throw error;
    }
    say('Stopping. What was read is kept, and the next run goes on from there.');
    return await silo.drain({ signal: AbortSignal.timeout(LAST_DRAIN_MS) }).then(
      () => true,
      () => false,
    );
  } finally {
    progress.hide();
  }

  if (totals.counted + totals.skipped === 0 && totals.rejected > 0) {
    throw new MillraceError('INVALID_ARGUMENT', 'Every row was rejected.');
  }
  if (totals.counted + totals.skipped === 0) say('The input has no rows.');
  if (totals.skipped > 0) say(`Skipped ${counted(totals.skipped, 'row')} that an earlier run has read.`);
  const rate = `${seconds().toFixed(1)} s, ${whole(totals.counted / seconds())} a second`;
  return totals.counted > 0 ? `This run: ${counted(totals.counted, 'event')} in ${rate}.` : true;
}

export async function run(command: Command, progress: Progress, signal: AbortSignal): Promise<void> {
  const backend = await backendOptions(command.backend, { serviceId: 'iot', dataDir: command.dataDir });
  const input = command.file === undefined ? undefined : openInput(command.file, signal);
  let silo: Silo | undefined;
  try {
    silo = await startSilo({ grains: iotGrains(command.thresholds), ...backend });
    const outcome = await feed(silo, input, command, progress, signal);
    if (outcome === false) return;
    await pipeline(report(silo, command.json, progress.say), process.stdout, { end: false });
    if (outcome !== true) (command.json ? process.stderr : process.stdout).write(`${outcome}\n`);
    const [letter] = await silo.deadLetters.list({ limit: 1 });
    if (letter !== undefined) {
      const reason = `The figures leave out events that are in the dead letters. One failed with: ${letter.error.message}`;
      throw new MillraceError('EVENTS_LOST', reason);
    }
  } finally {
    await input?.close();
    await silo?.stop();
  }
}
