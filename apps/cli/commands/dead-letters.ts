import type { DeadLetter } from 'millrace';
import { counted } from '../../shared/terminal.ts';
import { type AdminClient, findSilo } from '../admin-client.ts';
import { limitOf } from '../arguments.ts';
import { failureOf, misuse } from '../failure.ts';
import { type Action, type Flags, print } from '../invocation.ts';

/** An item may weigh megabytes, so pages are short. */
const PAGE_LETTERS = 50;
const SHOWN_CHARACTERS = 200;

async function* lettersOf(silo: AdminClient): AsyncGenerator<DeadLetter> {
  for (let after: string | null | undefined; after !== null; ) {
    const page: { letters: DeadLetter[]; next: string | null } = await silo.json(['admin', 'dead-letters'], {
      query: { after, limit: PAGE_LETTERS },
    });
    yield* page.letters;
    after = page.next;
  }
}

function describe({ id, item, stream, subscriber, attempts, error }: DeadLetter): string[] {
  const json = JSON.stringify(item) ?? '(none)';
  const to = subscriber.type === undefined ? subscriber.subscription : `${subscriber.type}/${subscriber.key}`;
  return [
    id,
    `  ${stream.namespace}/${stream.key} to ${to}, after ${counted(attempts, 'attempt')}`,
    `  error: ${error.message}`,
    `  item: ${json.length > SHOWN_CHARACTERS ? `${json.slice(0, SHOWN_CHARACTERS)}…` : json}`,
  ];
}

async function list(flags: Flags): Promise<undefined> {
  const limit = limitOf(flags.limit);
  let count = 0;
  for await (const letter of lettersOf(await findSilo(flags))) {
    print(flags, letter, describe(letter));
    if (++count === limit) break;
  }
  if (count === 0 && !flags.json) print(flags, undefined, ['There are no dead letters.']);
}

/** One letter that fails does not keep the others from their turn. */
async function settle(verb: 'replay' | 'discard', given: string[], flags: Flags): Promise<number> {
  const silo = await findSilo(flags);
  // The ids are gathered first, since a replay may make new letters without end.
  const ids = [...given];
  if (flags.all) for await (const { id } of lettersOf(silo)) ids.push(id);
  if (ids.length === 0 && !flags.json) print(flags, undefined, ['There are no dead letters.']);
  let exitCode = 0;
  for (const id of ids) {
    try {
      if (verb === 'replay') await silo.json(['admin', 'dead-letters', id, verb], { method: 'POST' });
      else await silo.json(['admin', 'dead-letters', id], { method: 'DELETE' });
      print(flags, { id, outcome: `${verb}ed` }, [`${id} ${verb}ed`]);
    } catch (error) {
      const { code, message } = failureOf(error);
      if (code === 'NOT_RUNNING') throw error;
      print(flags, { id, outcome: 'failed', error: { code, message } }, [`${id} failed: ${message}`]);
      exitCode = 1;
    }
  }
  return exitCode;
}

export const deadLetters: Action = async ([verb, ...ids], flags) => {
  if (verb === 'list') return ids.length > 0 || flags.all ? misuse('list takes no ids, and no --all.') : list(flags);
  if (verb !== 'replay' && verb !== 'discard') misuse('dead-letters takes list, replay or discard.');
  if (ids.length > 0 === Boolean(flags.all)) misuse(`${verb} takes either ids or --all.`);
  if (flags.limit !== undefined) misuse('--limit is only for list.');
  return settle(verb, ids, flags);
};
