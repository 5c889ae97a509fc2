import { api, poll } from './api.js';
import { chart } from './chart.js';
import {
  amount,
  bar,
  card,
  counted,
  duration,
  empty,
  grainLink,
  h,
  linkTo,
  pill,
  problem,
  table,
  update,
} from './dom.js';
import { flow } from './flow.js';

const MAX_SAMPLES = 900;
const SPANS_MINUTES = ['1', '5', '15'];

const rate = (name) => (sample) => (1000 * sample[name]) / sample.durationMs;

const newCharts = () => [
  chart('Throughput', 'per second', amount, [
    ['Handled', rate('delivered')],
    ['Published', rate('published')],
    ['Calls', rate('calls')],
  ]),
  chart('Latency', 'events: from log to commit', duration, [
    ['Events p50', (sample) => sample.deliveryMs?.p50],
    ['Events p99', (sample) => sample.deliveryMs?.p99],
    ['Calls p99', (sample) => sample.callMs?.p99],
  ]),
  chart('Lag', 'events yet to get through', amount, [['Behind', (sample) => sample.lag]]),
];

function typesCard({ types, activations, maxActivations }, rates) {
  const rows = Object.entries(types).map(([type, { activations, longestMailbox }]) => [
    h('a.name', { href: linkTo('grain', { type }) }, type),
    amount(activations),
    amount(longestMailbox),
    amount(rates.get(type) ?? 0),
  ]);
  const note = `${amount(activations)} of ${maxActivations === 'Infinity' ? 'any number' : amount(maxActivations)} active`;
  return card('Grain types', note, table(['Type', '>Active', '>Mailbox', '>Per s'], rows, 'This silo hosts no types.'));
}

function busiestCard(busiest) {
  const rows = busiest.map((grain) => [
    grainLink(grain),
    bar(grain.perSecond / busiest[0].perSecond),
    amount(grain.perSecond),
  ]);
  return card('Busiest grains', 'events and calls', table(['Grain', '', '>Per s'], rows, 'All is quiet.'));
}

function silosCard({ silos, membership }) {
  if (membership === 'alone') return card('Silos', '', empty('This silo runs alone, and has every shard.'));
  const total = silos.reduce((sum, { shards }) => sum + shards, 0);
  const rows = silos.map(({ address, local, labels, shards, activations }) => [
    [
      h('span.name', {}, address),
      local && pill('this silo', 'accent'),
      h(
        'small.labels',
        {},
        Object.entries(labels)
          .map((label) => label.join('='))
          .join(' '),
      ),
    ],
    [bar(shards / total), ` ${shards}`],
    amount(activations),
  ]);
  return card('Silos', counted(total, 'shard'), table(['Address', '>Shards', '>Active'], rows, 'No silo has joined.'));
}

function partitionsCard({ providers }) {
  const cell = ({ partition, local, start, end, lag, laggards }) => {
    const reading = local ? `lag ${lag}, ${counted(laggards, 'subscriber')} catching up` : 'read by another silo';
    const tone = local ? (laggards > 0 || lag >= 1000 ? 'behind' : 'local') : 'remote';
    const title = `Partition ${partition}: offsets ${start} to ${end}, ${reading}`;
    return h(`li.${tone}`, { title }, local ? amount(lag) : '·');
  };
  const blocks = Object.entries(providers).map(([name, { partitions, error }]) => {
    const held = partitions.reduce((sum, { start, end }) => sum + end - start, 0);
    const note = error === undefined ? h('small', {}, `${amount(held)} events held`) : pill('failing', 'bad');
    return [h('h3', {}, name, note), h('ul.partitions', {}, partitions.map(cell))];
  });
  return card(
    'Partitions',
    'lag in each that this silo reads',
    blocks.length > 0 ? blocks : empty('No provider is durable.'),
  );
}

function leftoversCard({ leftovers }) {
  const rows = leftovers.map(({ kind, name, implicitSubscriptions, explicitSubscriptions, reminders, lag }) => [
    kind,
    h('span.name', {}, name),
    amount(implicitSubscriptions + explicitSubscriptions),
    amount(reminders),
    amount(lag),
  ]);
  return card(
    'Leftovers',
    'no silo has these any more',
    table(['Kind', 'Name', '>Subscriptions', '>Reminders', '>Lag'], rows),
    empty('Each waits until it is deployed again, or until “millrace leftovers remove” removes it for good.'),
  );
}

export function overview({ minutes }, silo, signal) {
  const span = SPANS_MINUTES.includes(minutes) ? minutes : '1';
  const charts = newCharts();
  const failures = h('span.failures');
  const panels = h('div.panels');
  let samples = [];
  let startedAt = 0;

  async function refresh() {
    let activity = await api('activity', { query: { after: samples.at(-1)?.number }, signal });
    if (activity.startedAt !== startedAt && samples.length > 0) {
      samples = [];
      activity = await api('activity', { signal });
    }
    startedAt = activity.startedAt;
    samples = [...samples, ...activity.samples].slice(-MAX_SAMPLES);
    for (const each of charts) each.show(samples, span * 60_000);
    const recent = samples.filter(({ at }) => at >= samples.at(-1).at - span * 60_000);
    const total = (name, noun, tone) => {
      const count = recent.reduce((sum, sample) => sum + sample[name], 0);
      return count > 0 && pill(counted(count, noun), tone);
    };
    const dead = total('deadLetters', 'new dead letter', 'bad');
    update(
      failures,
      total('failedCalls', 'failed call', 'warn'),
      total('retries', 'retried attempt', 'warn'),
      dead && h('a', { href: '#letters' }, dead),
    );
    const rates = new Map(Object.entries(activity.types));
    const { status, feeds } = silo;
    update(
      panels,
      h('div.wide', {}, card('Streams and grains', 'which feeds which', flow(feeds, status, rates))),
      busiestCard(activity.busiest),
      typesCard(status, rates),
      silosCard(status),
      partitionsCard(status),
      status.leftovers.length > 0 && h('div.wide', {}, leftoversCard(status)),
    );
  }
  poll(1000, signal, refresh, (error) => error.status !== undefined && update(panels, problem(error)));

  const spans = SPANS_MINUTES.map((each) =>
    h('a', { href: linkTo('overview', { minutes: each }), 'aria-current': each === span && 'true' }, `${each} min`),
  );
  const whose =
    silo.status.address === undefined
      ? 'Figures are this silo’s.'
      : `Figures are this silo’s (${silo.status.address}), and not the cluster’s.`;
  return [
    h('div.title', {}, h('h1', {}, 'Overview'), h('p', {}, whose), failures, h('div.segments', {}, spans)),
    h(
      'div.charts',
      {},
      charts.map(({ element }) => element),
    ),
    panels,
  ];
}
