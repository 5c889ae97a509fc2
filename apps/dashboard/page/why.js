import { api } from './api.js';
import { card, empty, grainLink, h, payload, pill, problem, streamLink, time, update } from './dom.js';
import { choice, field, form, grainFields, streamFields } from './forms.js';

const TONES = { handled: 'good', waiting: 'accent', retrying: 'warn', 'dead-letter': 'bad' };

function eventRow({ timestamp, item, fates }) {
  const reasons = fates.map(({ fate, reason }) =>
    h(
      'p.fate',
      {},
      pill(fate.replace('-', ' '), TONES[fate]),
      h('span', {}, reason, fate === 'dead-letter' && [' ', h('a', { href: '#letters' }, 'See the dead letters.')]),
    ),
  );
  return h('li', {}, time(timestamp), h('div', {}, payload(item), reasons));
}

function answer({ type, key, provider, namespace, streamKey }, { sentences: [verdict, ...reasons], events }) {
  const seen = events.length > 0 && events.every(({ fates }) => fates.some(({ fate }) => fate === 'handled'));
  const links = [streamLink({ provider, namespace, key: streamKey || key }), ' → ', grainLink({ type, key })];
  return [
    h(
      `section.card.answer.${seen ? 'good' : 'warn'}`,
      { 'aria-label': 'Answer' },
      h('h2', {}, verdict),
      reasons.map((reason) => h('p', {}, reason)),
      h('div', {}, links),
    ),
    events.length > 0 && card('Latest events', 'newest first', h('ol.events', {}, events.map(eventRow).reverse())),
  ];
}

export function why(values, silo, signal) {
  const { type, key, provider, namespace, streamKey, last } = values;
  const result = h('div.stack');
  if (type && key && namespace) {
    result.append(empty('Looking…'));
    api('explain', { query: { type, key, provider, namespace, streamKey, last }, signal }).then(
      (explanation) => update(result, answer(values, explanation)),
      (error) => update(result, problem(error)),
    );
  }
  return [
    h('div.title', {}, h('h1', {}, 'Why has this grain not seen my event?')),
    form(
      'why',
      'Explain',
      grainFields(values, silo),
      streamFields(values, silo),
      field('Stream key', 'streamKey', values, { placeholder: 'the grain’s key' }),
      choice('Look at', 'last', values, [
        ['10', '10 events'],
        ['100', '100 events'],
        ['1', 'The latest event'],
      ]),
    ),
    result,
  ];
}
