import { createRequire } from 'node:module';
import { parseArgs } from 'node:util';
import { printable, quoted } from '../shared/terminal.ts';
import { COMMANDS, COMMON_FLAGS, COMMON_HELP, type Command } from './commands.ts';
import { exitCodeOf, failureOf, misuse } from './failure.ts';
import { type Flags, print } from './invocation.ts';

const OVERVIEW = `Usage: millrace COMMAND [FLAGS]

${Object.entries(COMMANDS)
  .map(([name, { summary }]) => `  ${name.padEnd(15)}${summary}`)
  .join('\n')}

"millrace COMMAND --help" says more, and "millrace --version" prints the version.`;

const usageOf = (name: string, { usage }: Command): string => `Usage: millrace ${name} ${usage}`.trimEnd();

/** `parseArgs` would take a negative number for a flag, so it is hidden behind the one character that no argument has. */
function parse(words: readonly string[], command: Command): { args: string[]; flags: Flags & { help?: boolean } } {
  const bare = (word: string): string => word.replace('\0', '');
  try {
    const { positionals, values } = parseArgs({
      args: words.map((word) => (/^-\d/.test(word) ? `\0${word}` : word)),
      options: { ...COMMON_FLAGS, ...command.flags },
      allowPositionals: true,
    });
    const flags = Object.entries(values).map(([name, value]) => [
      name,
      typeof value === 'string' ? bare(value) : value,
    ]);
    return { args: positionals.map(bare), flags: Object.fromEntries(flags) };
  } catch (error) {
    misuse(`${(error as Error).message.split(/\.\s/)[0]}. --help lists the flags.`);
  }
}

async function dispatch([name, ...words]: readonly string[]): Promise<number | undefined> {
  if (name === 'help' && words[0] !== undefined) return dispatch([words[0], '--help']);
  if (name === undefined || ['help', '--help', '-h'].includes(name)) {
    (name === undefined ? process.stderr : process.stdout).write(`${OVERVIEW}\n`);
    return name === undefined ? 2 : 0;
  }
  if (name === '--version') {
    const { version } = createRequire(import.meta.url)('millrace/package.json') as { version: string };
    print({ json: words.includes('--json') }, { version }, [version]);
    return;
  }
  const command =
    (Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined) ??
    misuse(
      `There is no command ${quoted(name)}. The commands, which come first, are ${Object.keys(COMMANDS).join(', ')}.`,
    );
  const { args, flags } = parse(words, command);
  if (flags.help) {
    const details = command.details === undefined ? '' : `${command.details}\n`;
    process.stdout.write(`${usageOf(name, command)}\n\n${command.summary}\n\n${details}${COMMON_HELP}\n`);
    return;
  }
  if (args.length < command.arity[0] || args.length > command.arity[1]) misuse(usageOf(name, command));
  return (await (await command.load())(args, flags)) ?? 0;
}

/** Runs a command to its end, and gives the exit code. */
export async function runCommandLine(words: readonly string[]): Promise<number> {
  try {
    return (await dispatch(words)) ?? 0;
  } catch (error) {
    const failure = failureOf(error);
    const { code, message } = failure;
    // Only messages about the configuration and the app's own code have several lines. Others may quote users' text.
    const lines = code === 'INVALID_OPTION' || code === 'APP_FAILED' ? message.split('\n') : [message];
    const text = words.includes('--json')
      ? printable(JSON.stringify({ error: { code, message } }))
      : `millrace: ${code === 'USAGE' ? '' : `${code}: `}${lines.map(printable).join('\n  ')}`;
    process.stderr.write(`${text}\n`);
    return exitCodeOf(failure);
  }
}
