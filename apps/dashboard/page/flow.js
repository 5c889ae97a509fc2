import { amount, counted, empty, h, linkTo, svg } from './dom.js';

const MAX_FEEDS = 60;

const streamName = ({ provider, namespace }) => `${provider} ${namespace}`;

/** Streams on the left, grain types on the right, and a line for each way in which one feeds the other. */
export function flow(allFeeds, status, rates) {
  if (allFeeds.length === 0) return empty('No grain subscribes to a stream yet.');
  const feeds = allFeeds.slice(0, MAX_FEEDS);
  const streams = [...new Map(feeds.map((feed) => [streamName(feed), feed])).values()];
  // Types come in the order of their first streams, which spares most crossings.
  const inOrder = streams.flatMap((stream) => feeds.filter((feed) => streamName(feed) === streamName(stream)));
  const types = [...new Set(inOrder.map(({ type }) => type))];
  const level = (index, list) => ((100 * (index + 0.5)) / list.length).toFixed(1);

  const edges = feeds.map((feed) => {
    const from = level(
      streams.findIndex((stream) => streamName(stream) === streamName(feed)),
      streams,
    );
    const to = level(types.indexOf(feed.type), types);
    const title = `${feed.namespace} feeds ${feed.type}: ${counted(feed.count, `${feed.kind} subscription`)}`;
    return svg('path', { class: feed.kind, d: `M0,${from}C50,${from} 50,${to} 100,${to}` }, svg('title', {}, title));
  });
  const node = (kind, href, name, note) =>
    h(`a.node.${kind}`, { href, title: name }, h('b', {}, name), h('small', {}, note));
  const left = streams.map(({ provider, namespace }) => {
    const explicit = feeds
      .filter((feed) => feed.kind === 'explicit' && feed.provider === provider && feed.namespace === namespace)
      .reduce((sum, { count }) => sum + count, 0);
    const note = explicit > 0 ? `${amount(explicit)} explicit · ${provider}` : provider;
    return node('stream', linkTo('tail', { provider, namespace }), namespace, note);
  });
  const right = types.map((type) => {
    const note = `${amount(status.types[type]?.activations ?? 0)} active · ${amount(rates.get(type) ?? 0)}/s`;
    return node('type', linkTo('grain', { type }), type, note);
  });
  return [
    h(
      'div.flow',
      {},
      h('div', {}, left),
      h('div.edges', {}, svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none' }, edges)),
      h('div', {}, right),
    ),
    h(
      'p.legend',
      {},
      h('span.implicit', {}, 'implicit'),
      h('span.explicit', {}, 'explicit'),
      allFeeds.length > feeds.length && `The first ${feeds.length} of ${allFeeds.length} are drawn.`,
    ),
  ];
}
