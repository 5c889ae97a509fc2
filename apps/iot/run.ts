import { pipeline } from 'node:stream/promises';
import { MillraceError, type Silo } from 'millrace';
import { counted, quoted, whole } from '../shared/terminal.ts';
import type { Command } from './command-line.ts';
import { type Silence, Silences } from './grains/streams.ts';
import { ingest, Totals } from './ingest.ts';
import type { Progress } from './progress.ts';
import { type Input, openInput } from './read/input.ts';
import { report } from './report.ts';
import { withSilos } from './silos.ts';
import { simulate } from './simulate.ts';

/** How long a stopped run waits for what it has published, in order to print figures. The rest waits in the log. */
const LAST_DRAIN_MS = 5_000;

interface Run {
  readonly silo: Silo;
  readonly input: Input | undefined;
  readonly command: Command;
  readonly progress: Progress;
  readonly signal: AbortSignal;
  readonly totals: Totals;
}

/** Publishes the input or the simulation, and waits until it is handled. False if a signal left some unhandled. */
async function feed({ silo, input, command, progress, signal, totals }: Run): Promise<boolean> {
  const { say } = progress;
  let state: { stage: string; fraction?: number | undefined } = { stage: 'Starting' };
  const onProgress = (stage: string, fraction?: number): void => {
    state = { stage, fraction };
  };
  if (command.serve === undefined) progress.show(() => ({ ...state, detail: counted(totals.counted, 'event') }));
  try {
    if (command.serve !== undefined) {
      // Only a run that serves pays for loading the servers.
      const { serve } = await import('./serve/serve.ts');
      await serve(silo, command.serve, { devices: command.devices, signal, say });
    } else if (input === undefined) await simulate(silo, { ...command, signal, onProgress }, totals);
    else await ingest(silo, input, { ...command, signal, say, onProgress }, totals);
    onProgress('Finishing');
    await silo.drain({ signal });
    return true;
  } catch (error) {
    if (!signal.aborted) {
      if (input && totals.counted > 0) say('What was stored is kept, and a new run goes on after it.');
      throw error;
    }
    say('Stopping. What was stored is kept, and a new run goes on after it.');
    const deadline = AbortSignal.timeout(LAST_DRAIN_MS);
    try {
      await silo.drain({ signal: deadline });
    } catch (drainError) {
      if (!deadline.aborted) throw drainError;
    }
    return !deadline.aborted;
  } finally {
    progress.hide();
  }
}

/** Prints the figures, and then throws if they should not be taken for a success. */
async function conclude({ silo, input, command, progress, signal, totals }: Run, seconds: number): Promise<void> {
  const { say } = progress;
  const rows = totals.counted + totals.skipped + totals.rejected;
  if (rows === 0 && !signal.aborted) say('The input has no rows.');
  // npm keeps a --key that comes before "--", and leaves no trace of it.
  if (command.isUnkeyed && totals.counted > 0)
    say('With no --key, all rows are one device. Under npm, flags follow --.');
  if (totals.skipped > 0) say(`Skipped ${counted(totals.skipped, 'row')} that an earlier run has read.`);
  await pipeline(report(silo, command.json, say), process.stdout, { end: false });
  if (totals.counted > 0) {
    const rate = `${seconds.toFixed(1)} s, ${whole(totals.counted / seconds)} a second`;
    (command.json ? process.stderr : process.stdout).write(
      `This run: ${counted(totals.counted, 'event')} in ${rate}.\n`,
    );
  }
  if (input && rows > 0 && !totals.hasGoodRow) throw new MillraceError('INVALID_ARGUMENT', 'Every row was rejected.');
  const [letter] = await silo.deadLetters.list({ limit: 1 });
  if (letter !== undefined) {
    const reason = `The figures leave out events that are in the dead letters. One failed with: ${letter.error.message}`;
    throw new MillraceError('EVENTS_LOST', reason);
  }
}

export async function run(command: Command, progress: Progress, signal: AbortSignal): Promise<void> {
  const { say } = progress;
  const input = command.file === undefined ? undefined : openInput(command.file, signal);
  // A reminder that came due between runs fires as soon as a silo starts, before anything can subscribe.
  const from = new Date();
  const showSilence = ({ device, since }: Silence): void =>
    say(`Device silent: ${quoted(device)}, since ${new Date(since).toISOString()}.`);
  try {
    await withSilos(command, say, async (silo) => {
      if (command.silentAfterMs !== undefined) await silo.stream(Silences, 'all').subscribe(showSilence, { from });
      const running = { silo, input, command, progress, signal, totals: new Totals() };
      const started = performance.now();
      if (await feed(running)) await conclude(running, (performance.now() - started) / 1000);
    });
  } finally {
    await input?.close();
  }
}
