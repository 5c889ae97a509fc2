import { MillraceError } from 'millrace';
import { stopSignal } from '../shared/stop-signal.ts';
import { HELP, parseCommand } from './command-line.ts';
import { messageOf, note } from './output.ts';
import { run } from './run.ts';

const stop = new AbortController();
let signalledCode: number | undefined;
stopSignal('queue-consumer', {
  onStop(exitCode) {
    signalledCode = exitCode;
    stop.abort();
  },
});

// A reader that leaves early, as `head` does, ends the run, and is no failure.
const isClosedPipe = (error: unknown): boolean => (error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE';
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (!isClosedPipe(error)) process.exitCode = 1;
  stop.abort();
});

try {
  const command = parseCommand(process.argv.slice(2), process.env);
  if (command === 'help') process.stdout.write(HELP);
  else {
    const outcome = await run(command, stop.signal);
    if (outcome !== 'done') process.exitCode = (outcome === 'cut short' && signalledCode) || 1;
  }
} catch (error) {
  if (!isClosedPipe(error)) {
    const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
    note(isUsage ? `${messageOf(error)} See --help.` : messageOf(error));
    process.exitCode = isUsage ? 2 : (signalledCode ?? 1);
  }
}
