import type { ParseArgsConfig } from 'node:util';
import type { Action } from './invocation.ts';

export interface Command {
  readonly usage: string;
  readonly summary: string;
  readonly details?: string;
  /** The fewest and the most arguments. */
  readonly arity: readonly [number, number];
  readonly flags?: ParseArgsConfig['options'];
  /** Each command is loaded when it is chosen, so that none waits for another's libraries. */
  load(): Promise<Action>;
}

const text = { type: 'string' } as const;
const flag = { type: 'boolean' } as const;

export const COMMON_FLAGS = {
  help: { type: 'boolean', short: 'h' },
  json: flag,
  config: text,
  env: text,
  'data-dir': text,
  set: { type: 'string', multiple: true },
} as const;

export const COMMON_HELP = `  --json            print JSON, one value a line
  --config FILE     the configuration (default: millrace.json)
  --env NAME        also read millrace.NAME.json
  --data-dir DIR    the data directory, by which a running silo is found too
  --set KEY=VALUE   any key of the configuration
  -h, --help        print this

Exit codes: 0 done, 1 failed, 2 bad usage or configuration, 3 no silo answers.`;

export const COMMANDS: Readonly<Record<string, Command>> = {
  init: {
    usage: '[DIR]',
    summary: 'Write a small project that runs. It never overwrites a file.',
    details: '  --typescript      in strict TypeScript, run by tsx',
    arity: [0, 1],
    flags: { typescript: flag },
    load: async () => (await import('./commands/init.ts')).init,
  },
  run: {
    usage: '[APP]',
    summary: 'Host an app module (default: app.mjs; .ts will do) until SIGTERM or Ctrl-C.',
    details: `  --silos N         a cluster of N processes on this machine
  --port N          the port of the app's gateway
  --log-level NAME  trace, debug, info, warn, error, fatal or silent
  --accept-loss CODE  go on with a log as it now is, after a LOG_REPLACED that named this code`,
    arity: [0, 1],
    flags: { silos: text, port: text, 'log-level': text, 'accept-loss': { type: 'string', multiple: true } },
    load: async () => (await import('./commands/run.ts')).run,
  },
  config: {
    usage: '',
    summary: 'Check the configuration, and show where each value comes from.',
    arity: [0, 0],
    load: async () => (await import('./commands/config.ts')).config,
  },
  publish: {
    usage: 'NAMESPACE KEY [VALUE]',
    summary: 'Publish a value, a file or standard input: JSON, or JSON Lines.',
    details: `  --file FILE       read this file instead of standard input
  --batch           the input is one JSON array, and each member is an event
  --id TEXT         makes it safe to run the same command on the same input again`,
    arity: [2, 3],
    flags: { file: text, batch: flag, id: text },
    load: async () => (await import('./commands/publish.ts')).publish,
  },
  tail: {
    usage: 'NAMESPACE KEY',
    summary: "Print a stream's events as they come.",
    details: `  --from PLACE      earliest, latest (the default), a token, or a time such as 2026-03-01T12:00:00Z
  --after TOKEN     go on after this event
  --last N          begin with the last N events
  --filter JSON     a query, such as '{"celsius":{"$gt":90}}'
  --provider NAME   for a stream that the app does not name, such as one under a pattern
  --limit N         stop after N events`,
    arity: [2, 2],
    flags: { from: text, after: text, last: text, filter: text, provider: text, limit: text },
    load: async () => (await import('./commands/tail.ts')).tail,
  },
  call: {
    usage: 'TYPE KEY METHOD [ARGUMENT...]',
    summary: "Call a grain's method. Each argument is JSON, or a plain word.",
    arity: [3, Infinity],
    load: async () => (await import('./commands/call.ts')).call,
  },
  status: {
    usage: '',
    summary: 'Show health, grains and lag. It exits with 1 if a silo is Unhealthy.',
    arity: [0, 0],
    load: async () => (await import('./commands/status.ts')).status,
  },
  subscriptions: {
    usage: '[TYPE KEY]',
    summary: "Show which streams feed which grain types, or one grain's subscriptions.",
    arity: [0, 2],
    load: async () => (await import('./commands/subscriptions.ts')).subscriptions,
  },
  'dead-letters': {
    usage: 'list | replay ID... | discard ID...',
    summary: 'List, replay or discard the events that could not be handled or sent.',
    details: `  --all             replay or discard every letter, oldest first
  --limit N         list only the oldest N`,
    arity: [1, Infinity],
    flags: { all: flag, limit: text },
    load: async () => (await import('./commands/dead-letters.ts')).deadLetters,
  },
  leftovers: {
    usage: 'list | remove KIND NAME',
    summary: 'List or remove what removed types, providers and subscriptions have left behind.',
    details: `  remove is for good. It ends the subscriptions, with the events that wait for them, and the reminders.
  Grains' states and dead letters stay.`,
    arity: [1, Infinity],
    load: async () => (await import('./commands/leftovers.ts')).leftovers,
  },
  dashboard: {
    usage: '',
    summary: "Print a link to the dashboard. It holds the administrator's token.",
    arity: [0, 0],
    load: async () => (await import('./commands/dashboard.ts')).dashboard,
  },
  backup: {
    usage: 'DIR',
    summary: 'Copy the embedded store into a new directory, even while it is in use.',
    arity: [1, 1],
    load: async () => (await import('./commands/backup.ts')).backup,
  },
  restore: {
    usage: 'DIR',
    summary: 'Copy a backup into the data directory, which must be new or empty.',
    arity: [1, 1],
    load: async () => (await import('./commands/backup.ts')).restore,
  },
};
