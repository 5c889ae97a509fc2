import { expect, test } from 'vitest';
import { Inbox, MAX_FOLLOWED_ROOMS, MAX_KEPT_MENTIONS } from '../../../apps/chat/inbox.ts';
import { mentionsIn } from '../../../apps/chat/message.ts';
import { Client, chatSilo, join, numbered, serve, tampered, UNLIMITED } from './support.ts';

const HOUR_MS = 3_600_000;

test('presence spans servers without waiting for a heartbeat, and counts a user with two tabs once', async () => {
  const silo = await chatSilo();
  const [one, two] = [await serve(silo, { presenceMs: HOUR_MS }), await serve(silo, { presenceMs: HOUR_MS })];
  const ada = await join(one, 'ada');
  const [bob, bobAgain] = [await join(two, 'bob'), await join(one, 'bob')];
  await expect.poll(() => bob.last('presence')).toMatchObject({ count: 2, users: ['ada', 'bob'] });
  await expect.poll(() => ada.last('presence')).toMatchObject({ count: 2, users: ['ada', 'bob'] });
  bob.socket.close();
  bobAgain.socket.terminate();
  await expect.poll(() => ada.last('presence')).toMatchObject({ count: 1, users: ['ada'] });
});

test('the users of a server that falls silent fade away, and return when it does', async () => {
  const silo = await chatSilo();
  let isSilent = false;
  const host = tampered(silo, (stream) => ({ next: async (item) => isSilent || stream.next(item) }));
  const ada = await join(await serve(silo, { presenceMs: 150 }), 'ada');
  const bob = await join(await serve(host, { presenceMs: 150 }), 'bob');
  bob.send({ type: 'typing' });
  await expect.poll(() => ada.last('presence')).toMatchObject({ users: ['ada', 'bob'], typing: ['bob'] });
  isSilent = true;
  await expect.poll(() => ada.last('presence')).toMatchObject({ users: ['ada'], typing: [] });
  isSilent = false;
  await expect.poll(() => ada.last('presence').users).toEqual(['ada', 'bob']);
});

test('typing ends with the message, when it is withdrawn, or by itself', async () => {
  const silo = await chatSilo();
  const server = await serve(silo, { typingMs: HOUR_MS });
  const [ada, bob] = [await join(server, 'ada'), await join(server, 'bob')];
  const typing = () => expect.poll(() => ada.last('presence').typing);
  for (const end of [() => bob.say('done'), () => bob.send({ type: 'typing', active: false })]) {
    bob.send({ type: 'typing' });
    await typing().toEqual(['bob']);
    await end();
    await typing().toEqual([]);
  }
  (await join(await serve(silo, { typingMs: 1000 }), 'eve')).send({ type: 'typing' });
  await expect.poll(() => ada.all('presence').some((frame) => frame.typing.includes('eve'))).toBe(true);
  await typing().toEqual([]);
});

test('a crowd that arrives and types costs each socket a few small frames, not one for each person', async () => {
  const server = await serve(await chatSilo(), { typingMs: HOUR_MS });
  const watcher = await join(server, 'watcher');
  for (let index = 0; index < 300; index++) {
    const client = new Client(server, { name: `user${index}`, room: 'general' });
    client.socket.once('open', () => client.send({ type: 'typing' }));
  }
  await expect.poll(() => watcher.last('presence')).toMatchObject({ count: 301, typingCount: 300 });
  expect(watcher.all('presence').length).toBeLessThan(150);
  expect(JSON.stringify(watcher.last('presence')).length).toBeLessThan(1000);
});

test.each([
  ['hi @Bob.', ['bob']],
  ['@a,@b and @A', ['a', 'b']],
  ['(@mary-jane.w) @Zoe\u0308 @राम @张伟', ['mary-jane.w', 'zoë', 'राम', '张伟']],
  ['write to bob@example.com, or @ nobody', []],
  [`@${'a'.repeat(33)} @${'a'.repeat(20)}.${'b'.repeat(20)}`, []],
])('the mentions in %j are %j', (text, users) => {
  expect(mentionsIn(text)).toEqual(users);
});

test('a mention reaches its user in another room, on another server, or later, and nobody else', async () => {
  const silo = await chatSilo();
  const [one, two] = [await serve(silo), await serve(silo)];
  const [ada, bob] = [await join(one, 'ada'), await join(two, 'Bob', { room: 'other' })];
  await ada.say('look, @BOB and @eve');
  await ada.say('this is for @eve alone');
  await ada.say('and this for nobody');
  await silo.drain();

  const first = { number: 1, room: 'general', user: 'ada', text: 'look, @BOB and @eve' };
  await expect.poll(() => bob.last('inbox')).toMatchObject({ unread: 1, mentions: [first] });
  const [eve, otherTab] = [await join(two, 'eve'), await join(one, 'eve')];
  expect(eve.last('inbox')).toMatchObject({ unread: 2, mentions: [{ text: 'this is for @eve alone' }, first] });
  eve.send({ type: 'read', through: 1 });
  await expect.poll(() => otherTab.last('inbox').unread).toBe(1);
  eve.send({ type: 'read', through: 1000 });
  await expect.poll(() => otherTab.last('inbox').unread).toBe(0);
  expect(ada.last('inbox')).toMatchObject({ unread: 0, mentions: [] });
});

test('an inbox keeps its newest mentions, and follows a bounded number of rooms', async () => {
  const silo = await chatSilo();
  const ada = await join(await serve(silo, UNLIMITED), 'ada');
  await Promise.all(numbered(MAX_KEPT_MENTIONS + 5).map((text) => ada.say(`${text} @bob`)));
  await silo.drain();
  const inbox = silo.grain(Inbox, 'bob');
  const { unread, mentions } = await inbox.view();
  expect([unread, mentions.length, mentions[0].text]).toEqual([55, MAX_KEPT_MENTIONS, 'message 54 @bob']);

  for (let room = 0; room < MAX_FOLLOWED_ROOMS; room++) await inbox.follow(`room${room}`);
  expect(await silo.subscriptions.list(inbox)).toHaveLength(MAX_FOLLOWED_ROOMS);
  await ada.say('the dropped room is followed again, @bob');
  await silo.drain();
  expect((await inbox.view()).unread).toBe(56);
});
