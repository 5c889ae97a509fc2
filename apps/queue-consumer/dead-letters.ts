import { isUtf8 } from 'node:buffer';
import type { DeadLetter, Silo } from 'millrace';
import { counted, quoted } from '../shared/terminal.ts';
import type { Command } from './command-line.ts';
import { messageOf, note, print } from './output.ts';

const SHOWN_BODY_LENGTH = 300;
const SETTLED_AT_ONCE = 100;

/** Every dead letter, oldest first, with only a page of them in memory. */
export async function* deadLetters(silo: Silo): AsyncGenerator<DeadLetter> {
  for (let page = await silo.deadLetters.list(); page.length > 0; ) {
    yield* page;
    page = await silo.deadLetters.list({ after: page.at(-1)?.id });
  }
}

function describe({ id, stream, error, raw }: DeadLetter) {
  const bytes = Buffer.from(raw ?? []);
  const body = isUtf8(bytes) ? { body: bytes.toString() } : { bodyBase64: bytes.toString('base64') };
  return { id, customer: stream.key || null, error: error.message, ...body };
}

export async function listDeadLetters(silo: Silo, json: boolean): Promise<void> {
  await silo.drain();
  let count = 0;
  if (json) await print('[');
  for await (const letter of deadLetters(silo)) {
    const described = describe(letter);
    count++;
    if (json) {
      await print(`${count === 1 ? ' ' : ','}${JSON.stringify(described)}`);
      continue;
    }
    const { id, customer, error, body = `(base64) ${described.bodyBase64}` } = described;
    await print(`${id}  ${customer === null ? 'no customer' : `customer ${quoted(customer)}`}`);
    await print(`  ${error}`);
    await print(`  ${body.length > SHOWN_BODY_LENGTH ? `${body.slice(0, SHOWN_BODY_LENGTH)}…` : body}`);
    await print();
  }
  await print(json ? ']' : `${counted(count, 'dead letter')}.`);
}

async function* chosenIds(silo: Silo, ids: Command['ids']): AsyncGenerator<string> {
  if (ids !== 'all') yield* new Set(ids);
  else for await (const { id } of deadLetters(silo)) yield id;
}

/** Replays or discards each chosen letter. One that fails stays, and does not stop the rest. Gives whether all went. */
export async function settleDeadLetters(
  silo: Silo,
  action: 'replay' | 'discard',
  { ids, json }: Command,
  stop: AbortSignal,
): Promise<boolean> {
  let done = 0;
  const failed: { id: string; error: string }[] = [];
  const settle = (id: string): Promise<unknown> =>
    silo.deadLetters[action](id).then(
      () => done++,
      (error) => failed.push({ id, error: messageOf(error) }),
    );

  // Letters that are settled together share a flush of the store.
  const running: Promise<unknown>[] = [];
  for await (const id of chosenIds(silo, ids)) {
    if (stop.aborted) break;
    if (running.push(settle(id)) === SETTLED_AT_ONCE) await Promise.all(running.splice(0));
  }
  await Promise.all(running);

  const verb = action === 'replay' ? 'replayed' : 'discarded';
  if (json) await print(JSON.stringify({ [verb]: done, failed }));
  else {
    for (const { id, error } of failed) note(`${id}: ${error}`);
    await print(`${counted(done, 'dead letter')} ${verb}${failed.length > 0 ? `; ${failed.length} failed` : ''}.`);
  }
  return failed.length === 0;
}
