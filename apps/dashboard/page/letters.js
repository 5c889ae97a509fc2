import { api } from './api.js';
import { counted, empty, grainLink, h, payload, pill, problem, streamLink, update } from './dom.js';

const PAGE_SIZE = 25;

/** A letter holds an event that was not handled, a grain's publish that was never sent, or a record of lost data. */
function wordsFor({ stream, subscriber, attempts }) {
  const name = `${stream.namespace}/${stream.key}`;
  const party =
    subscriber.key === undefined
      ? h('span.name', {}, subscriber.type ?? subscriber.subscription)
      : grainLink(subscriber);
  if (subscriber.subscription === '(history)')
    return { heading: 'Lost data', tag: 'no event', what: 'the record of lost data', warning: 'It records a loss.' };
  if (subscriber.subscription === '(outbox)') {
    return {
      heading: [party, ' → ', streamLink(stream)],
      tag: 'never sent',
      what: `the publish to ${name}`,
      warning: 'Its event will never be published.',
      action: ['Send', 'Sent'],
    };
  }
  return {
    heading: [streamLink(stream), ' → ', party],
    tag: counted(attempts, 'attempt'),
    what: `the letter from ${name}`,
    warning: 'Its subscriber will never get the event.',
    action: ['Replay', 'Replayed'],
  };
}

function letterCard(letter, settled) {
  const { id, item, subscriber, error } = letter;
  const { heading, tag, what, warning, action } = wordsFor(letter);
  const trouble = h('div');
  async function settle(path, method, done) {
    actions.disabled = true;
    update(trouble);
    try {
      await api(path, { method });
      settled(element, `${done} ${what}.`);
    } catch (failure) {
      update(
        trouble,
        problem({ message: `${method === 'POST' ? `The ${action[0].toLowerCase()} failed. ` : ''}${failure.message}` }),
      );
    }
    actions.disabled = false;
  }
  const path = `dead-letters/${encodeURIComponent(id)}`;
  const replay = () => settle(`${path}/replay`, 'POST', action[1]);
  const discard = () => confirm(`Discard this letter? ${warning}`) && settle(path, 'DELETE', 'Discarded');
  const actions = h(
    'fieldset',
    {},
    action !== undefined && h('button.primary', { type: 'button', click: replay }, action[0]),
    h('button', { type: 'button', click: discard }, 'Discard'),
  );
  const element = h(
    'article.card.letter',
    {},
    h('div.title', {}, h('h2', {}, heading), pill(tag), actions),
    h('p.cause', {}, `${error.name}: ${error.message}`),
    item !== undefined && payload(item),
    h(
      'details',
      {},
      h('summary', {}, 'Details'),
      h('pre', {}, `Letter ${id}\nSubscription ${subscriber.subscription}\n\n${error.stack ?? ''}`),
    ),
    trouble,
  );
  return element;
}

export function letters(_values, _silo, signal) {
  const list = h('div.stack');
  const notice = h('p.notice', { role: 'status' });
  const footer = h('div.more');
  const more = h('button', { type: 'button', click: load }, 'Show more');
  let next = null;

  function showFooter() {
    if (next !== null) footer.replaceChildren(more);
    else
      footer.replaceChildren(
        list.childElementCount === 0 ? h('div.card', {}, empty('There are no dead letters.')) : '',
      );
  }

  function settled(element, text) {
    element.remove();
    notice.textContent = text;
    showFooter();
  }

  async function load() {
    footer.replaceChildren(empty('Loading…'));
    try {
      const page = await api('dead-letters', { query: { after: next, limit: PAGE_SIZE }, signal });
      list.append(...page.letters.map((letter) => letterCard(letter, settled)));
      next = page.next;
      showFooter();
    } catch (error) {
      footer.replaceChildren(problem(error), more);
    }
  }
  load();
  const refresh = h('button', { type: 'button', click: () => dispatchEvent(new Event('hashchange')) }, 'Refresh');
  return [
    h(
      'div.title',
      {},
      h('h1', {}, 'Dead letters'),
      h('p', {}, 'Events that a subscriber could not handle or a grain could not publish, oldest first.'),
      refresh,
    ),
    notice,
    list,
    footer,
  ];
}
