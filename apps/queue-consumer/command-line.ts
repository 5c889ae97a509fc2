import { parseArgs } from 'node:util';
import { MillraceError } from 'millrace';
import { BACKEND_FLAGS, type BackendFlags } from '../shared/backend-flags.ts';
import { quoted } from '../shared/terminal.ts';
import { AMOUNT_RULE, parseAmount } from './money.ts';
import type { OrderRules } from './order.ts';

export const HELP = `Keeps each customer's totals from JSON orders that something else writes,
such as {"customer": "c-17", "amount": "19.99", "currency": "EUR"}.

  npm run queue-consumer -- [COMMAND] SOURCE [OPTIONS]

Commands:
  run                     take orders until none is left, and print the totals
                          (the default)
  follow                  go on taking orders until Ctrl-C, showing the lag
  totals                  print the totals, and take no orders
  dead-letters            list the messages that could not be counted
  replay ID... | --all    try dead letters again, under this run's rules
  discard ID... | --all   delete dead letters

Source:
  --kafka BROKERS --topic NAME      brokers as host:port, with commas between
  --azure-queue TEXT --queue NAME   a connection string
  --visibility-seconds N            how long Azure hides a message that a
                                    killed run had taken (default: 30)

Orders (a field may be a dotted path):
  --customer-field NAME   (default: customer)
  --record-key            the customer is the Kafka record's key instead
  --amount-field NAME     (default: amount)
  --currency-field NAME   (default: currency)
  --max-amount N          a larger order is a dead letter (default: no limit)
  --min-amount N          so is a smaller one (default: 0). For refunds, give
                          a negative one, as in --min-amount=-500

State:
  --data-dir DIR          (default: .millrace/orders.<topic or queue>)
  --mongodb URL           keep it in MongoDB instead
  --database NAME         (default: millrace)
  --service-id NAME       (default: orders.<topic or queue>)

  --json                  print JSON (use npm run --silent)
  -h, --help

Other users can see a command line, so give secrets in the environment:
MILLRACE_AZURE_QUEUE_CONNECTION_STRING, MILLRACE_MONGODB_URL, and for Kafka over
TLS with SASL, MILLRACE_KAFKA_USERNAME, MILLRACE_KAFKA_PASSWORD and
MILLRACE_KAFKA_MECHANISM.

Exit code: 0 done, 1 failed, 2 wrong usage, 130 or 143 cut short by a signal.
`;

const MAX_VISIBILITY_SECONDS = 7 * 24 * 3600;
const ACTIONS = ['run', 'follow', 'totals', 'dead-letters', 'replay', 'discard'] as const;

export interface Command {
  readonly action: (typeof ACTIONS)[number];
  /** The dead letters to replay or discard. */
  readonly ids: readonly string[] | 'all';
  /** The name of the topic or queue. */
  readonly source: string;
  readonly azure: { readonly connectionString: string; readonly visibilityMs: number } | undefined;
  readonly backend: BackendFlags;
  readonly dataDir: string | undefined;
  /** Without one, the customer is the record's key. */
  readonly customerField: string | undefined;
  readonly rules: OrderRules;
  readonly json: boolean;
}

const text = { type: 'string' } as const;
const flag = { type: 'boolean' } as const;
const FLAGS = {
  ...BACKEND_FLAGS,
  'visibility-seconds': text,
  'customer-field': text,
  'record-key': flag,
  'amount-field': text,
  'currency-field': text,
  'max-amount': text,
  'min-amount': text,
  'data-dir': text,
  all: flag,
  json: flag,
  help: { ...flag, short: 'h' },
} as const;

function refuse(message: string): never {
  throw new MillraceError('INVALID_OPTION', message);
}

function parse(args: string[]) {
  try {
    return parseArgs({ args, options: FLAGS, allowPositionals: true });
  } catch (error) {
    const { message } = error as Error;
    return refuse(message.startsWith('Unknown') ? `${message.split('. ')[0]}.` : message.replaceAll('\n', ' '));
  }
}

type Flags = ReturnType<typeof parse>['values'];

function rulesOf(flags: Flags): OrderRules {
  const amount = (name: 'min-amount' | 'max-amount'): bigint | undefined => {
    const given = flags[name];
    if (given === undefined) return undefined;
    return parseAmount(given) ?? refuse(`--${name} must be ${AMOUNT_RULE}, but is ${quoted(given)}.`);
  };
  const [minAmount, maxAmount] = [amount('min-amount') ?? 0n, amount('max-amount')];
  if (maxAmount !== undefined && maxAmount < minAmount) refuse('--max-amount is below --min-amount.');
  const { 'amount-field': amountField = 'amount', 'currency-field': currencyField = 'currency' } = flags;
  return { amountField, currencyField, minAmount, maxAmount };
}

function sourceOf(flags: Flags, env: NodeJS.ProcessEnv): Pick<Command, 'source' | 'azure'> {
  if (flags.kafka !== undefined) {
    if (flags['visibility-seconds']) refuse('--visibility-seconds is only for an Azure queue.');
    return { source: flags.topic ?? refuse('--kafka needs --topic.'), azure: undefined };
  }
  const connectionString = flags['azure-queue'] ?? env.MILLRACE_AZURE_QUEUE_CONNECTION_STRING;
  if (!connectionString) refuse('Name a source: --kafka with --topic, or --azure-queue with --queue.');
  if (flags['record-key']) refuse('--record-key needs --kafka: the messages of an Azure queue have no key.');
  const seconds = flags['visibility-seconds'] ?? '30';
  if (!/^[1-9]\d*$/.test(seconds) || Number(seconds) > MAX_VISIBILITY_SECONDS) {
    refuse(`--visibility-seconds must be 1 to ${MAX_VISIBILITY_SECONDS}, but is ${quoted(seconds)}.`);
  }
  const azure = { connectionString, visibilityMs: Number(seconds) * 1000 };
  return { source: flags.queue ?? refuse('An Azure queue needs --queue.'), azure };
}

export function parseCommand(args: string[], env: NodeJS.ProcessEnv): Command | 'help' {
  const { values: flags, positionals } = parse(args);
  if (flags.help) return 'help';
  for (const [name, value] of Object.entries(flags)) if (value === '') refuse(`--${name} needs a value.`);

  const [word = 'run', ...ids] = positionals;
  const action =
    ACTIONS.find((known) => known === word) ??
    refuse(`There is no command ${quoted(word)}. The commands are ${ACTIONS.join(', ')}.`);
  if (action !== 'replay' && action !== 'discard') {
    if (ids.length > 0 || flags.all) refuse('Only replay and discard take ids or --all.');
  } else if (ids.length > 0 === (flags.all === true)) refuse(`${action} needs either ids of dead letters, or --all.`);
  if (flags['record-key'] && flags['customer-field']) refuse('Give --record-key or --customer-field, not both.');
  if (flags['data-dir'] && (flags.mongodb || env.MILLRACE_MONGODB_URL)) {
    refuse('--data-dir has no use when the state is in MongoDB (--mongodb or MILLRACE_MONGODB_URL).');
  }

  return {
    action,
    ids: flags.all ? 'all' : ids,
    ...sourceOf(flags, env),
    backend: flags,
    dataDir: flags['data-dir'],
    customerField: flags['record-key'] ? undefined : (flags['customer-field'] ?? 'customer'),
    rules: rulesOf(flags),
    json: flags.json === true,
  };
}
