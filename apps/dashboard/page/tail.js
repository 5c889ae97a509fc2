import { frames } from './api.js';
import { counted, h, payload, pill, problem, time, update } from './dom.js';
import { choice, field, form, streamFields } from './forms.js';

const MAX_ROWS = 200;
const EVENT_TYPES = ['item', 'error', 'complete'];
const STARTS = [
  ['recent', 'The last 20'],
  ['latest', 'Now'],
  ['earliest', 'The earliest'],
  ['at', 'A time or token'],
];

function startOf({ start = 'recent', at = '' }) {
  if (start === 'recent') return { last: 20 };
  if (start !== 'at') return { from: start };
  // A time with no zone is the reader's own, which only the browser knows.
  return { from: (/^\d{4}-\d\d-\d\d[ T]/.test(at) && new Date(at.replace(' ', 'T')).toJSON()) || at };
}

function row({ token, timestamp, item, error, type }) {
  const mark = error
    ? [pill('error mark', 'bad'), ` ${error.message}`]
    : type === 'complete' && pill('completion mark');
  return h(
    'li',
    {},
    time(timestamp),
    h('div', {}, mark || payload(item)),
    h('code.token', { title: 'Its token' }, token),
  );
}

function follow(values, { providers }, viewSignal) {
  const { provider = 'default', namespace, key, filter } = values;
  // A simple stream has no history to begin or resume in.
  const durable = Object.hasOwn(providers, provider);
  const list = h('ol.events');
  const state = h('span.state', { role: 'status' });
  const trouble = h('div');
  const button = h('button', { type: 'button', click: () => (connection ? pause('Paused') : connect()) });
  let connection = null;
  let start = durable || (values.start ?? 'recent') !== 'recent' ? startOf(values) : {};
  let total = 0;

  function show(text, tone) {
    update(
      state,
      pill(text, tone),
      ` ${counted(total, 'event')}`,
      total > MAX_ROWS && `, of which the last ${MAX_ROWS} are shown`,
    );
    button.textContent = connection ? 'Pause' : 'Resume';
  }

  function pause(text) {
    connection?.abort();
    connection = null;
    show(text, 'plain');
  }

  async function connect() {
    connection = new AbortController();
    const signal = AbortSignal.any([viewSignal, connection.signal]);
    const openedAt = Date.now();
    // History comes far faster than anyone reads, so it stops at each full page.
    let room = MAX_ROWS;
    update(trouble);
    show('Connecting', 'plain');
    try {
      const batches = await frames('tail', { query: { provider, namespace, key, filter, ...start }, signal });
      show('Live', 'good');
      for await (const batch of batches) {
        if (signal.aborted) return;
        const failure = batch.find(({ type }) => type === 'problem')?.problem;
        const events = batch.filter(({ type }) => EVENT_TYPES.includes(type));
        // With no event to resume after, the time at which the tail began will do.
        const began = batch.find(({ type }) => type === 'start')?.token;
        if (durable && began) start = { from: began };
        const taken = events[room - 1]?.timestamp < openedAt ? events.slice(0, room) : events;
        room -= taken.filter(({ timestamp }) => timestamp < openedAt).length;
        total += taken.length;
        if (durable && taken.length > 0) start = { after: taken.at(-1).token };
        list.prepend(...taken.slice(-MAX_ROWS).map(row).reverse());
        while (list.childElementCount > MAX_ROWS) list.lastChild.remove();
        if (failure) throw new Error(failure.detail);
        if (room <= 0) return pause('Paused at a full page');
        show('Live', 'good');
      }
      throw new Error('The silo has ended the tail.');
    } catch (error) {
      if (signal.aborted) return;
      update(trouble, problem(error));
      pause('Stopped');
    }
  }

  connect();
  return h(
    'section.card',
    { 'aria-label': 'Events' },
    h('div.title', {}, h('h2.name', {}, `${namespace}/${key}`), state, button),
    trouble,
    list,
  );
}

export function tail(values, silo, signal) {
  const fields = form(
    'tail',
    'Follow',
    streamFields(values, silo),
    field('Key', 'key', values, { required: true }),
    choice('Start from', 'start', values, STARTS),
    field('Time or token', 'at', values, { required: true, placeholder: '2026-03-01 14:30' }),
    field('Filter', 'filter', values, { placeholder: '{"celsius": {"$gt": 90}}' }),
  );
  const { start, at } = fields.elements;
  const toggle = () => {
    at.disabled = start.value !== 'at';
    at.parentElement.hidden = at.disabled;
  };
  start.addEventListener('change', toggle);
  toggle();
  return [
    h('div.title', {}, h('h1', {}, 'Tail'), h('p', {}, 'Follow one stream, newest first.')),
    fields,
    values.namespace && values.key && follow(values, silo.status, signal),
  ];
}
