import { parseArgs } from 'node:util';
import { MillraceError } from 'millrace';
import { quoted } from '../shared/terminal.ts';

export const HELP = `Chat rooms in the browser, with history that outlives the server.

  npm run chat [-- OPTIONS]

  --port N          (default: 3000; 0 takes any free port)
  --host ADDRESS    where to listen (default: 127.0.0.1, this machine only).
                    There are no passwords: whoever can reach the port can
                    read any room and take any name
  --origin URL      an address under which the page is also reached, such as
                    https://chat.example.com behind a proxy; may be repeated
  --data-dir DIR    where messages are kept (default: .millrace/chat)
  -h, --help

Exit code: 0 stopped by a signal, 1 failed, 2 wrong usage.
`;

const FLAGS = {
  port: { type: 'string', default: '3000' },
  host: { type: 'string', default: '127.0.0.1' },
  origin: { type: 'string', multiple: true },
  'data-dir': { type: 'string', default: '.millrace/chat' },
  help: { type: 'boolean', short: 'h' },
} as const;

function refuse(message: string): never {
  throw new MillraceError('INVALID_OPTION', message);
}

function flagsOf(args: string[]) {
  try {
    return parseArgs({ args, options: FLAGS }).values;
  } catch (error) {
    return refuse(`${(error as Error).message.split(/\.\s/)[0]}.`);
  }
}

function originOf(text: string): string {
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text).origin;
  return refuse(`--origin must be like https://chat.example.com, but is ${quoted(text)}.`);
}

export function parseCommand(args: string[]) {
  const { port = '', host = '', origin = [], 'data-dir': dataDir, help } = flagsOf(args);
  if (help) return 'help';
  if (!/^\d{1,5}$/.test(port) || Number(port) > 65_535) refuse(`--port must be 0 to 65535, but is ${quoted(port)}.`);
  // Node takes an empty host for every interface.
  if (host === '') refuse('--host needs an address.');
  if (dataDir === '') refuse('--data-dir needs a folder.');
  return { port: Number(port), host, origins: origin.map(originOf), dataDir };
}
