import { constants } from 'node:os';
import { MillraceError } from 'millrace';
import { printable } from '../shared/terminal.ts';
import { HELP, parseCommand } from './command-line.ts';
import { Progress } from './progress.ts';
import { run } from './run.ts';

/** A terminal sends Ctrl-C to npm too, which passes it on: a repeat within this time is the same key press. */
const ECHO_MS = 500;

const progress = new Progress(process.stderr);
const stop = new AbortController();
let stoppedAt = 0;

for (const name of ['SIGINT', 'SIGTERM'] as const) {
  process.on(name, () => {
    if (!stop.signal.aborted) {
      stoppedAt = performance.now();
      process.exitCode = 128 + constants.signals[name];
      stop.abort();
    } else if (performance.now() - stoppedAt > ECHO_MS) {
      progress.hide();
      process.exit();
    }
  });
}

// A reader that has seen enough, as `head` does, is no failure of the run.
const isClosedPipe = (error: unknown): boolean => (error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE';
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (!isClosedPipe(error)) process.exitCode ??= 1;
});

try {
  const command = parseCommand(process.argv.slice(2), process.env);
  if (command === 'help') process.stdout.write(HELP);
  else await run(command, progress, stop.signal);
} catch (error) {
  if (!isClosedPipe(error)) {
    const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
    const message = printable(error instanceof Error ? error.message : String(error));
    progress.say(isUsage ? `${message} See --help.` : message);
    process.exitCode ??= isUsage ? 2 : 1;
  }
}
