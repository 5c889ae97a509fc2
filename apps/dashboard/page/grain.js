import { api, poll } from './api.js';
import {
  card,
  counted,
  duration,
  empty,
  h,
  linkTo,
  payload,
  pill,
  problem,
  streamLink,
  table,
  time,
  update,
} from './dom.js';
import { form, grainFields } from './forms.js';

function summary({ type, key }, { active, stored, silo, running, waiting, unsent }) {
  return h(
    'div.title.summary',
    {},
    h('h2.name', {}, `${type}/${key}`),
    active ? pill('active', 'good') : pill('not in memory'),
    !stored && pill('nothing stored'),
    silo && pill(`on ${silo}`),
    running.length > 0 && pill(`running: ${running.slice(0, 3).join(', ')}`, 'accent'),
    waiting > 0 && pill(`${waiting} in its mailbox`, 'warn'),
    unsent > 0 && pill(`${counted(unsent, 'effect')} to send`, 'warn'),
  );
}

function subscriptionsCard({ type, key }, report, feeds) {
  const why = ({ provider, namespace, key: streamKey }) =>
    h('a', { href: linkTo('why', { type, key, provider, namespace, streamKey }) }, 'Explain');
  const implicit = feeds
    .filter((feed) => feed.type === type && feed.kind === 'implicit')
    .map(({ provider, namespace }) => [
      [h('span.name', {}, namespace), pill('implicit', 'accent')],
      why({ provider, namespace, key }),
    ]);
  const explicit = report.subscriptions.map(({ name, stream, filter }) => [
    [
      streamLink(stream),
      h('small', {}, ` named “${name}”`, filter && `, with the filter “${filter.name}”`),
      filter?.data !== undefined && payload(filter.data),
    ],
    why(stream),
  ]);
  return card('Subscriptions', '', table(['Stream', '>'], [...implicit, ...explicit], 'It has none.'));
}

function stateCard({ states }) {
  const blocks = states.map(({ name, version, value, error }) => [
    h('h3', {}, name, h('small', {}, `version ${version}`)),
    error === undefined ? payload(value, 2) : problem({ message: error }),
  ]);
  return card('State', 'as last committed', blocks.length > 0 ? blocks : empty('It has stored no state.'));
}

function remindersCard({ reminders }) {
  const rows = reminders.map(({ name, dueAt, intervalMs }) => [
    name,
    time(dueAt),
    intervalMs ? `every ${duration(intervalMs)}` : 'once',
  ]);
  return card('Reminders', '', table(['Name', 'Due', 'Repeats'], rows, 'It has none.'));
}

export function grain(values, silo, signal) {
  const { type, key } = values;
  const result = h('div');
  async function refresh() {
    const report = await api('grain', { query: { type, key }, signal });
    const side = h('div.stack', {}, subscriptionsCard(values, report, silo.feeds), remindersCard(report));
    update(result, summary(values, report), h('div.halves', {}, stateCard(report), side));
  }
  if (type && key) poll(2000, signal, refresh, (error) => update(result, problem(error)));
  return [
    h('div.title', {}, h('h1', {}, 'Grain'), h('p', {}, 'Looking does not wake it, and works while it is stuck.')),
    form('grain', 'Inspect', grainFields(values, silo)),
    result,
  ];
}
