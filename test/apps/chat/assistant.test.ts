import { connect, memoryStore, startSilo } from 'millrace';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Assistant, MAX_ANSWER_LENGTH, MAX_KEPT_EXCHANGES } from '../../../apps/chat/assistant.ts';
import { chatSiloOptions } from '../../../apps/chat/silo-options.ts';
import { join, scripted, serve } from './support.ts';

async function siloWith(respond, options = {}) {
  const silo = await startSilo({ ...chatSiloOptions(respond), store: memoryStore(), ...options });
  onTestFinished(() => silo.stop());
  return silo;
}

async function clientWith(respond) {
  const client = await connect({ seeds: [(await siloWith(respond, { cluster: {} })).address] });
  onTestFinished(() => client.close());
  return client;
}

const replyOf = (user) => user.all('reply').reduce((whole, { text }) => whole + text, '');
const stored = async (host, user) =>
  (await host.grain(Assistant, user).conversation()).map(({ question, answer, ending }) => [question, answer, ending]);

/** Sends a frame, and resolves with the next one of these types. */
async function exchange(user, frame, ...types) {
  const before = user.frames.length;
  const answer = () => user.frames.slice(before).find(({ type }) => types.includes(type));
  user.send(frame);
  await expect.poll(answer, { interval: 2 }).toBeDefined();
  return answer();
}

const ask = (user, text) => exchange(user, { type: 'ask', text }, 'reply', 'replied', 'declined');
const askAndWait = (user, text) => exchange(user, { type: 'ask', text }, 'replied', 'declined');

describe.each([
  ['on its silo', siloWith],
  ['over the wire', clientWith],
])('%s', (_, hostWith) => {
  test('a reply arrives piece by piece, to its asker alone, and the next question is given the conversation', async () => {
    const model = scripted();
    const server = await serve(await hostWith(model.respond));
    const [ada, bob] = [await join(server, 'Ada'), await join(server, 'bob')];
    expect(await ask(ada, 'why?')).toEqual({ type: 'reply', text: 'Well, ' });
    expect(await ask(ada, 'and?')).toMatchObject({ type: 'declined', reason: 'Wait for the reply, or stop it.' });
    expect(await ada.say('meanwhile')).toMatchObject({ type: 'ack' });
    model.calls[0].finish('because.');
    await expect.poll(() => ada.last('replied')?.ending).toBe('done');
    expect(replyOf(ada)).toBe('Well, because.');

    await ask(ada, 'and?');
    const earlier = [{ question: 'why?', answer: 'Well, because.' }];
    expect(model.calls[1].prompt).toEqual({ user: 'ada', question: 'and?', earlier });
    expect((await exchange(bob, { type: 'recall' }, 'conversation')).exchanges).toEqual([]);
    expect(replyOf(bob)).toBe('');
  });

  test('stopping, leaving, or asking from another tab ends a reply whose function ignores its signal', async () => {
    const model = scripted();
    const host = await hostWith(model.respond);
    const server = await serve(host);
    const [tab, other] = [await join(server, 'ada'), await join(server, 'ada')];
    await ask(tab, 'one');
    expect(await exchange(tab, { type: 'stop' }, 'replied')).toMatchObject({ ending: 'stopped' });
    await expect.poll(() => model.calls[0].signal.aborted).toBe(true);
    await ask(tab, 'two');
    await ask(other, 'three');
    await expect.poll(() => tab.all('replied').map(({ ending }) => ending)).toEqual(['stopped', 'stopped']);
    expect(model.calls.map(({ signal }) => signal.aborted)).toEqual([true, true, false]);
    other.socket.terminate();
    await expect.poll(() => stored(host, 'ada')).toEqual(['one', 'two', 'three'].map((q) => [q, 'Well, ', 'stopped']));
    expect(model.calls[2].signal.aborted).toBe(true);
  });
});

test('the latest exchanges outlive the silo, until they are forgotten', async () => {
  const store = memoryStore();
  async function* echo({ question }) {
    yield question;
  }
  const first = await siloWith(echo, { store });
  const chat = await serve(first, { questionBurst: Infinity });
  const before = await join(chat, 'ada');
  const questions = Array.from({ length: MAX_KEPT_EXCHANGES + 1 }, (_, index) => `question ${index}`);
  for (const question of questions) await askAndWait(before, question);
  await chat.close();
  await first.stop();

  const ada = await join(await serve(await siloWith(echo, { store })), 'ADA');
  const { exchanges } = await exchange(ada, { type: 'recall' }, 'conversation');
  expect(exchanges.map(({ answer }) => answer)).toEqual(questions.slice(1));
  expect((await exchange(ada, { type: 'forget' }, 'conversation')).exchanges).toEqual([]);
});

test('a reply that is too long is cut, and one that throws keeps its start and tells only the log why', async () => {
  const warnings = [];
  const logger = { debug() {}, info() {}, error() {}, warn: (fields) => warnings.push(fields.error) };
  async function* respond({ question }) {
    while (question === 'ramble') yield 'x'.repeat(7000);
    yield 'So ';
    throw new Error('the key is wrong');
  }
  const silo = await siloWith(respond, { logger });
  const ada = await join(await serve(silo), 'ada');
  expect(await askAndWait(ada, 'ramble')).toEqual({ type: 'replied', ending: 'cut' });
  expect(replyOf(ada)).toHaveLength(MAX_ANSWER_LENGTH);
  expect(await askAndWait(ada, 'fail')).toEqual({ type: 'replied', ending: 'failed' });
  expect((await stored(silo, 'ada'))[1]).toEqual(['fail', 'So ', 'failed']);
  expect(warnings).toEqual(['Error: the key is wrong']);
});

test('a reply that takes two minutes is cut', async () => {
  const silo = await siloWith(scripted().respond);
  const ada = await join(await serve(silo), 'ada');
  const timers = vi.spyOn(globalThis, 'setTimeout');
  onTestFinished(() => timers.mockRestore());
  await ask(ada, 'hm?');
  timers.mock.calls.find(([, ms]) => ms === 120_000)[0]();
  await expect.poll(() => ada.last('replied')?.ending).toBe('cut');
  expect(await stored(silo, 'ada')).toEqual([['hm?', 'Well, ', 'cut']]);
});

test('bad questions, too many replies at once and too many questions are declined with the reason', async () => {
  const model = scripted();
  const server = await serve(await siloWith(model.respond), { replies: 1, questionBurst: 1, questionsPerSecond: 0 });
  const [ada, bob] = [await join(server, 'ada'), await join(server, 'bob')];
  expect((await ask(ada, 'x'.repeat(2001))).reason).toContain('at most 2,000 characters');
  for (const text of [' ', 7, undefined, 'a\0b']) expect(await ask(ada, text)).toMatchObject({ type: 'declined' });
  await ask(ada, 'x'.repeat(2000));
  expect((await ask(bob, 'me too')).reason).toContain('busy');
  await exchange(ada, { type: 'stop' }, 'replied');
  expect((await ask(ada, 'again')).reason).toContain('too fast');
  expect(await exchange(ada, { type: 'recall' }, 'declined')).toMatchObject({ request: 'recall' });
  expect(await ask(bob, 'me too')).toMatchObject({ type: 'reply' });
  expect(model.calls).toHaveLength(2);
});

test('the built-in function says that it is a stand-in', async () => {
  const ada = await join(await serve(await siloWith(undefined)), 'ada');
  await ask(ada, 'who are you?');
  await expect.poll(() => replyOf(ada)).toContain('I am a stand-in');
});
