import type { EventFate, Explanation, Feed, GrainAddress, GrainReport, SiloStatus } from 'millrace';

/** All that is known about one grain and one stream. */
export interface Evidence {
  readonly grain: GrainAddress;
  readonly stream: { readonly provider: string; readonly namespace: string; readonly key: string };
  readonly explanation: Explanation;
  readonly report: GrainReport;
  readonly feeds: readonly Feed[];
  readonly status: SiloStatus;
}

const MAX_NAMED = 5;
/** Each event still has its own. */
const MAX_REASONS = 10;

const quoted = (text: string): string => JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}…` : text);
const named = (names: readonly string[]): string =>
  names.slice(0, MAX_NAMED).join(', ') + (names.length > MAX_NAMED ? ` and ${names.length - MAX_NAMED} more` : '');

/** Why the event had this fate, and what to do about it. */
export function reasonFor({ fate, subscription, detail = '', error = '' }: EventFate): string {
  const name = quoted(subscription);
  switch (fate) {
    case 'handled':
      return `The grain has handled it, through the subscription ${name}.`;
    case 'waiting':
      return 'It is safe in the log, and waits its turn.';
    case 'retrying':
      return `It failed with ${quoted(error)}, and will be tried again. Later events wait behind it.`;
    case 'dead-letter':
      return `It failed with ${quoted(error)}, and is now a dead letter. Mend the cause, then replay it.`;
    case 'settled':
      return 'It became a dead letter, which has since been replayed or discarded.';
    case 'filtered':
      return `The filter of the subscription ${name} turned it down.`;
    case 'before-start':
      return `It comes before the start of the subscription ${name}. To get earlier events, subscribe from 'earliest' or rewind.`;
    case 'other-grain':
      return `The subscription ${name} sends this stream to the grain with the key ${quoted(detail)} instead.`;
  }
}

function unsubscribed({ grain, stream, report, feeds }: Evidence, label: string): string[] {
  const implicit = feeds.filter(({ type, kind }) => type === grain.type && kind === 'implicit');
  const others = [
    ...implicit.map(({ provider, namespace }) => ({ provider, text: `${namespace}/*` })),
    ...report.subscriptions.map(({ stream }) => ({ ...stream, text: `${stream.namespace}/${stream.key}` })),
  ].map(({ provider, text }) => quoted(text) + (provider === stream.provider ? '' : ` on the provider "${provider}"`));
  return [
    `This grain is not subscribed to ${label}.`,
    others.length > 0 ? `It is subscribed to ${named([...new Set(others)])}.` : 'It has no subscriptions at all.',
    'List the stream in the class’s `static implicit`, or have the grain call `subscribe`. `observe` alone does not subscribe.',
  ];
}

/** What could be keeping a waiting event from the grain. */
function obstacles({ stream, report, status }: Evidence): string[] {
  const { error, lag = 0 } = status.providers[stream.provider] ?? {};
  return [
    report.running.length > 0 &&
      `The grain is busy (${named(report.running)}), with ${report.waiting} more in its mailbox.`,
    error !== undefined && `The provider "${stream.provider}" is failing: ${error}`,
    status.storeError !== undefined && `The store is failing: ${status.storeError}`,
    status.membership === 'changing' && 'The cluster is moving shards, which holds deliveries up for a moment.',
    lag > 0 && `This silo’s lag on the provider "${stream.provider}" is ${lag}.`,
  ].filter((sentence) => sentence !== false);
}

/** The answer to "why has this grain not seen my event?". The first sentence is the verdict. */
export function answerFrom(evidence: Evidence): string[] {
  const { stream, explanation } = evidence;
  const { events } = explanation;
  const label = quoted(`${stream.namespace}/${stream.key}`);
  if (explanation.subscriptions.length === 0) return unsubscribed(evidence, label);
  if (!explanation.durable) {
    return [
      `This grain is subscribed, but ${label} is a simple stream, which keeps no events to look at.`,
      'A simple stream delivers at most once, to those who are subscribed at that moment.',
    ];
  }
  if (events.length === 0) {
    return [
      `This grain is subscribed, but ${label} holds no events.`,
      'Check the namespace and key that the producer uses: keys are case-sensitive. A grain’s publish is dropped if its turn throws, and retention removes old events.',
    ];
  }
  const missed = events.filter(({ fates }) => !fates.some(({ fate }) => fate === 'handled'));
  const latest = events.length === 1 ? 'the latest event' : `the latest ${events.length} events`;
  if (missed.length === 0) {
    return [
      `This grain has handled ${latest} of ${label}.`,
      'If yours is not among them, it is older, or went to another stream, or was dropped for repeating an id.',
    ];
  }
  const fates = missed.flatMap((event) => event.fates);
  const counts = new Map<string, number>();
  for (const event of missed)
    for (const reason of new Set(event.fates.map(reasonFor))) counts.set(reason, (counts.get(reason) ?? 0) + 1);
  const share = missed.length === events.length ? (missed.length > 1 ? 'any of ' : '') : `${missed.length} of `;
  const verb = fates.some(({ fate }) => fate === 'settled') ? 'may not have' : 'has not';
  return [
    `This grain ${verb} handled ${share}${latest} of ${label}.`,
    ...[...counts]
      .slice(0, MAX_REASONS)
      .map(([reason, count]) =>
        events.length === 1
          ? reason
          : `${count === 1 ? 'One event' : `Each of ${count} events`}: ${reason.replace(/^./, (first) => first.toLowerCase())}`,
      ),
    ...(fates.some(({ fate }) => fate === 'waiting') ? obstacles(evidence) : []),
  ];
}
