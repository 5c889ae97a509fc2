// Clients whose handlers never return, so that each has events unanswered when the process is killed.
import { connect, defineStream } from 'millrace';

const { options, clients } = JSON.parse(process.argv[2]);
const News = defineStream('news');
const Signals = defineStream('signals', { provider: 'simple' });
const filter = { name: 'counted' };
const hang = () => new Promise(() => {});

async function subscribe() {
  const client = await connect(options);
  await client.stream(Signals, 'all').subscribe(hang, { filter });
  await new Promise((heard, failed) => {
    const handler = () => {
      heard();
      return hang();
    };
    client.stream(News, 'all').subscribe(handler, { filter, from: 'earliest' }).catch(failed);
  });
}

process.once('disconnect', () => process.exit());
await Promise.all(Array.from({ length: clients }, subscribe));
process.send('subscribed');
