import { MillraceError } from 'millrace';
import { stopSignal } from '../shared/stop-signal.ts';
import { printable } from '../shared/terminal.ts';
import { HELP, parseCommand } from './command-line.ts';
import { Progress } from './progress.ts';
import { run } from './run.ts';

const progress = new Progress(process.stderr);

// A reader that has seen enough, as `head` does, is no failure of the run.
const isClosedPipe = (error: unknown): boolean => (error as NodeJS.ErrnoException | undefined)?.code === 'EPIPE';
process.stderr.on('error', () => {});
process.stdout.on('error', (error) => {
  if (!isClosedPipe(error)) process.exitCode ??= 1;
});

try {
  const command = parseCommand(process.argv.slice(2), process.env);
  if (command === 'help') process.stdout.write(HELP);
  else {
    const onStop = (exitCode: number): void => {
      process.exitCode = exitCode;
    };
    await run(command, progress, stopSignal('start', { onStop, beforeExit: () => progress.hide() }));
  }
} catch (error) {
  if (!isClosedPipe(error)) {
    const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
    const message = printable(error instanceof Error ? error.message : String(error));
    progress.say(isUsage ? `${message} See --help.` : message);
    process.exitCode ??= isUsage ? 2 : 1;
  }
}
