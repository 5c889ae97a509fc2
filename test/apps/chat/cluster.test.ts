import { connect, startSilo } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { chatSiloOptions } from '../../../apps/chat/silo-options.ts';
import { scratchDir } from '../../support/scratch.ts';
import { join, serve } from './support.ts';

test('servers on two silos of a cluster, and on a client of it, share their rooms', async () => {
  const dataDir = scratchDir();
  const member = async () => {
    const silo = await startSilo({ ...chatSiloOptions(), dataDir, cluster: {} });
    onTestFinished(() => silo.stop());
    return silo;
  };
  const [one, two] = [await member(), await member()];
  const client = await connect({ seeds: [one.address] });
  onTestFinished(() => client.close());
  const servers = [await serve(one), await serve(two), await serve(client)];
  const names = ['ada', 'bob', 'eve'];
  const users = await Promise.all(names.map((name, index) => join(servers[index], name)));
  await expect.poll(() => users.map((user) => user.last('presence').users)).toEqual(Array(3).fill(names));

  const texts = ['one for @bob', 'two for @eve', 'three for @ada'];
  for (const [index, user] of users.entries()) await user.say(texts[index], 'id');
  await (await join(servers[1], 'ada')).say(texts[0], 'id');
  await users[0].say('end');
  await expect.poll(() => users.map((user) => user.texts)).toEqual(Array(3).fill([...texts, 'end']));
  await expect.poll(() => users.map((user) => user.last('inbox').unread)).toEqual([1, 1, 1]);

  for (const server of servers) {
    const resumed = await join(server, 'back', { after: users[0].messages[1].token });
    await expect.poll(() => resumed.texts).toEqual([texts[2], 'end']);
    const lost = await join(server, 'lost', { room: 'other', after: resumed.token });
    await expect.poll(() => lost.last('reset')?.reason).toBe('invalid');
  }
});
