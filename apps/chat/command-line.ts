import type { ClusterOptions } from 'millrace';
import { BACKEND_FLAGS, BACKEND_HELP, type BackendFlags } from '../shared/backend-flags.ts';
import { parseFlags, refuse } from '../shared/flags.ts';
import { isLoopback } from '../shared/gate.ts';
import { silosFlag } from '../shared/silo-process.ts';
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

A cluster:
  --silos N               run N processes here, on ports from --port upwards
  --cluster-port N        join all that share this store, and listen for them
                          on this port (0 takes any free port)
  --cluster-host ADDRESS  where to listen for them (default: 127.0.0.1)
  --advertise HOST:PORT   where they reach this silo, if not where it listens
Beyond loopback, all need the same secret in MILLRACE_CLUSTER_SECRET.

${BACKEND_HELP}

Exit code: 0 stopped by a signal, 1 failed, 2 wrong usage.
`;

const FLAGS = {
  port: { type: 'string', default: '3000' },
  host: { type: 'string', default: '127.0.0.1' },
  origin: { type: 'string', multiple: true },
  'data-dir': { type: 'string', default: '.millrace/chat' },
  silos: { type: 'string' },
  'cluster-port': { type: 'string' },
  'cluster-host': { type: 'string' },
  advertise: { type: 'string' },
  ...BACKEND_FLAGS,
  help: { type: 'boolean', short: 'h' },
} as const;

export interface Command {
  readonly port: number;
  readonly host: string;
  readonly origins: readonly string[];
  readonly dataDir: string;
  readonly backend: BackendFlags;
  readonly silos: number;
  /** Set by the cluster's own flags, for a silo that is to meet others which are started apart from it. */
  readonly cluster: ClusterOptions | undefined;
}

const flagsOf = (args: string[]) => parseFlags({ args, options: FLAGS }).values;

function originOf(text: string): string {
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return new URL(text).origin;
  return refuse(`--origin must be like https://chat.example.com, but is ${quoted(text)}.`);
}

/** The first of as many ports as there are silos. */
function portOf(flag: string, text: string, silos: number): number {
  const max = 65_536 - silos;
  if (/^\d{1,5}$/.test(text) && Number(text) <= max) return Number(text);
  return refuse(`--${flag} must be 0 to ${max}, but is ${quoted(text)}.`);
}

function clusterOf(flags: ReturnType<typeof flagsOf>, silos: number, env: NodeJS.ProcessEnv): Command['cluster'] {
  const { 'cluster-port': port, 'cluster-host': host, advertise } = flags;
  const secret = env.MILLRACE_CLUSTER_SECRET || undefined;
  if (port === undefined) {
    return (host ?? advertise) === undefined
      ? undefined
      : refuse('--cluster-host and --advertise need --cluster-port.');
  }
  if (advertise !== undefined && silos > 1)
    refuse('--advertise is the address of one silo, so it cannot go with --silos.');
  if (secret === undefined && host !== undefined && !isLoopback(host)) {
    refuse(
      '--cluster-host is not loopback, so set MILLRACE_CLUSTER_SECRET, to the same long random text on all silos.',
    );
  }
  return { port: portOf('cluster-port', port, silos), host, advertise, secret };
}

export function parseCommand(args: string[], env: NodeJS.ProcessEnv = {}): Command | 'help' {
  const flags = flagsOf(args);
  const { port, host, origin = [], 'data-dir': dataDir, help } = flags;
  if (help) return 'help';
  // Node takes an empty host for every interface.
  if (host === '') refuse('--host needs an address.');
  if (dataDir === '') refuse('--data-dir needs a folder.');
  for (const [name, value] of Object.entries(flags)) if (value === '') refuse(`--${name} is empty.`);
  const silos = silosFlag(flags.silos);
  const cluster = clusterOf(flags, silos, env);
  return {
    port: portOf('port', port, silos),
    host,
    origins: origin.map(originOf),
    dataDir,
    backend: flags,
    silos,
    cluster,
  };
}
