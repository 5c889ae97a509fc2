import { constants } from 'node:os';
import { MillraceError } from 'millrace';
import { HELP, parseCommand } from './command-line.ts';
import { messageOf, note } from './output.ts';
import { run } from './run.ts';

/** Ctrl-C reaches npm as well, which sends it on, so a second signal this soon is not the user insisting. */
const ECHO_MS = 500;

const stop = new AbortController();
let signalled: { at: number; exitCode: number } | undefined;

for (const name of ['SIGINT', 'SIGTERM'] as const) {
  process.on(name, () => {
    signalled ??= { at: performance.now(), exitCode: 128 + constants.signals[name] };
    if (performance.now() - signalled.at > ECHO_MS) process.exit(signalled.exitCode);
    stop.abort();
  });
}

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
    if (outcome !== 'done') process.exitCode = (outcome === 'cut short' && signalled?.exitCode) || 1;
  }
} catch (error) {
  if (!isClosedPipe(error)) {
    const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
    note(isUsage ? `${messageOf(error)} See --help.` : messageOf(error));
    process.exitCode = isUsage ? 2 : (signalled?.exitCode ?? 1);
  }
}
