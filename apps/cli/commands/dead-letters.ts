import { isUtf8 } from 'node:buffer';
import type { DeadLetter } from 'millrace';
import { counted } from '../../shared/terminal.ts';
import { type AdminClient, findSilo } from '../admin-client.ts';
import { limitOf } from '../arguments.ts';
import { failureOf, misuse } from '../failure.ts';
import { type Action, type Flags, print } from '../invocation.ts';

/** An item may weigh megabytes, so pages are short. */
const PAGE_LETTERS = 50;
const SHOWN_CHARACTERS = 200;

async function* lettersOf(silo: AdminClient): AsyncGenerator<Letter> {
  for (let after: string | null | undefined; after !== null; ) {
    const page: { letters: Letter[]; next: string | null } = await silo.json(['admin', 'dead-letters'], {
      query: { after, limit: PAGE_LETTERS },
    });
    yield* page.letters;
    after = page.next;
  }
}

/** A letter as the silo sends it, with its bytes in base64. */
type Letter = Omit<DeadLetter, 'raw'> & { readonly raw?: string };

const pathOf = (first: string, key: string | undefined): string => (key ? `${first}/${key}` : first);

/** What another program wrote is shown as it came, since it may be what could not be decoded. */
function contentOf({ item, raw }: Letter): [label: string, text: string] {
  if (raw === undefined) return ['item', JSON.stringify(item) ?? '(none)'];
  const bytes = Buffer.from(raw, 'base64');
  return isUtf8(bytes) ? ['record', bytes.toString()] : ['record, in base64', raw];
}

/** Where the event was going, and where it lies. A publish that was never sent lies in no log. */
function routeOf({ stream, position, subscriber, attempts }: Letter): string[] {
  const name = pathOf(stream.namespace, stream.key);
  const whose = subscriber.type === undefined ? subscriber.subscription : pathOf(subscriber.type, subscriber.key);
  if (subscriber.subscription === '(outbox)')
    return [`${whose} could not publish to ${name}, on the provider ${stream.provider}. A replay sends it.`];
  return [
    `${name} to ${whose}, after ${counted(attempts, 'attempt')}`,
    `at: partition ${position.partition}, offset ${position.offset}`,
  ];
}

function describe(letter: Letter): string[] {
  const { id, subscriber, error } = letter;
  if (subscriber.subscription === '(history)')
    return [id, '  A record of lost data, with no event to replay.', `  loss: ${error.message}`];
  const [label, text] = contentOf(letter);
  return [
    id,
    ...routeOf(letter).map((line) => `  ${line}`),
    `  error: ${error.message}`,
    `  ${label}: ${text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS)}…` : text}`,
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
