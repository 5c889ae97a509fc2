import { MillraceError } from 'millrace';
import { stopSignal } from '../shared/stop-signal.ts';
import { printable } from '../shared/terminal.ts';
import { HELP, parseCommand } from './command-line.ts';
import { serve } from './serve.ts';
import { supervise } from './supervise.ts';

async function main(): Promise<void> {
  const command = parseCommand(process.argv.slice(2), process.env);
  if (command === 'help') {
    process.stdout.write(HELP);
    return;
  }
  const stop = stopSignal('chat');
  if (command.silos > 1) await supervise(command, stop);
  else await serve(command, stop, (url) => console.log(`The chat is at ${url} (Ctrl-C stops it)`));
}

try {
  await main();
} catch (error) {
  const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
  const message = printable(error instanceof Error ? error.message : String(error));
  console.error(isUsage ? `${message} See --help.` : message);
  process.exitCode = isUsage ? 2 : 1;
}
