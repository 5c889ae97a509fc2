import type { Leftover, SiloStatus } from 'millrace';
import { counted, quoted, whole } from '../../shared/terminal.ts';
import { findSilo } from '../admin-client.ts';
import { misuse } from '../failure.ts';
import { type Action, type Flags, print, table } from '../invocation.ts';

const KINDS = ['type', 'provider', 'subscription'];

/** What a leftover consists of, in words. */
export function contentsOf({ implicitSubscriptions, explicitSubscriptions, reminders, lag }: Leftover): string {
  const parts = [
    implicitSubscriptions > 0 && counted(implicitSubscriptions, 'implicit subscription'),
    explicitSubscriptions > 0 && counted(explicitSubscriptions, 'explicit subscription'),
    reminders > 0 && counted(reminders, 'reminder'),
    lag > 0 && `lag ${whole(lag)}`,
  ];
  return parts.filter(Boolean).join(', ');
}

async function list(flags: Flags): Promise<void> {
  const { leftovers = [] } = await (await findSilo(flags)).json<Partial<SiloStatus>>(['admin', 'status']);
  const rows = leftovers.map((each) => [each.kind, each.name, contentsOf(each)]);
  print(flags, leftovers, rows.length === 0 ? ['There are no leftovers.'] : table([['KIND', 'NAME', 'LEFT'], ...rows]));
}

export const leftovers: Action = async ([verb, kind, ...words], flags) => {
  if (verb === 'list') return kind === undefined ? list(flags) : misuse('list takes no arguments.');
  if (verb !== 'remove') misuse('leftovers takes list or remove.');
  if (kind === undefined || !KINDS.includes(kind) || words.length === 0)
    misuse('remove takes a kind (type, provider or subscription) and a name, as "millrace leftovers list" shows them.');
  // A subscription's name has spaces, and may be given with or without quotes.
  const name = words.join(' ');
  await (await findSilo(flags)).json(['admin', 'leftovers'], { method: 'DELETE', query: { kind, name } });
  print(flags, { kind, name, outcome: 'removed' }, [`Removed the leftovers of the ${kind} ${quoted(name)}.`]);
};
