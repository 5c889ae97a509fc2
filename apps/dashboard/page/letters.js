import { api } from './api.js';
import { counted, empty, grainLink, h, payload, pill, problem, streamLink, update } from './dom.js';

const PAGE_SIZE = 25;

function letterCard({ id, item, stream, subscriber, attempts, error }, settled) {
  const trouble = h('div');
  async function settle(path, method, done) {
    actions.disabled = true;
    update(trouble);
    try {
      await api(path, { method });
      settled(element, `${done} the letter from ${stream.namespace}/${stream.key}.`);
    } catch (failure) {
      update(trouble, problem({ message: `${method === 'POST' ? 'The replay failed. ' : ''}${failure.message}` }));
    }
    actions.disabled = false;
  }
  const path = `dead-letters/${encodeURIComponent(id)}`;
  const replay = () => settle(`${path}/replay`, 'POST', 'Replayed');
  const discard = () =>
    confirm('Discard this letter? Its subscriber will never get the event.') && settle(path, 'DELETE', 'Discarded');
  const actions = h(
    'fieldset',
    {},
    h('button.primary', { type: 'button', click: replay }, 'Replay'),
    h('button', { type: 'button', click: discard }, 'Discard'),
  );
  const target =
    subscriber.key === undefined
      ? h('span.name', {}, subscriber.type ?? subscriber.subscription)
      : grainLink(subscriber);
  const element = h(
    'article.card.letter',
    {},
    h('div.title', {}, h('h2', {}, streamLink(stream), ' → ', target), pill(counted(attempts, 'attempt')), actions),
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
      h('p', {}, 'Events that a subscriber could not handle, oldest first.'),
      refresh,
    ),
    notice,
    list,
    footer,
  ];
}
