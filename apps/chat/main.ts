import { MillraceError, startSilo } from 'millrace';
import { printable } from '../shared/terminal.ts';
import { HELP, parseCommand } from './command-line.ts';
import { startChat } from './server.ts';
import { chatSiloOptions } from './silo-options.ts';

async function main(): Promise<void> {
  const command = parseCommand(process.argv.slice(2));
  if (command === 'help') {
    process.stdout.write(HELP);
    return;
  }
  const { dataDir, ...options } = command;
  const signalled = new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
  const silo = await startSilo({ ...chatSiloOptions(), serviceId: 'chat', dataDir });
  try {
    const chat = await startChat(silo, options);
    console.log(`The chat is at ${chat.url} (Ctrl-C stops it)`);
    await signalled;
    await chat.close();
  } finally {
    await silo.stop({ timeoutMs: 5000 });
  }
}

try {
  await main();
} catch (error) {
  const isUsage = error instanceof MillraceError && error.code === 'INVALID_OPTION';
  const message = printable(error instanceof Error ? error.message : String(error));
  console.error(isUsage ? `${message} See --help.` : message);
  process.exitCode = isUsage ? 2 : 1;
}
