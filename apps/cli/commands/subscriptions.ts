import type { Feed, GrainReport } from 'millrace';
import { findSilo } from '../admin-client.ts';
import { misuse } from '../failure.ts';
import { type Action, print, table } from '../invocation.ts';

interface OfGrain {
  readonly implicit: readonly Feed[];
  readonly explicit: GrainReport['subscriptions'];
}

export const subscriptions: Action = async ([type, key], flags) => {
  if (type !== undefined && key === undefined) misuse("Give a grain's type and its key, or neither.");
  const silo = await findSilo(flags);
  if (type === undefined) {
    const feeds = await silo.json<Feed[]>(['admin', 'feeds']);
    const rows = feeds.map((feed) => [feed.provider, feed.namespace, feed.type, feed.kind, feed.count]);
    print(flags, feeds, table([['PROVIDER', 'NAMESPACE', 'GRAIN TYPE', 'KIND', 'COUNT'], ...rows]));
    return;
  }
  const { implicit, explicit } = await silo.json<OfGrain>(['admin', 'subscriptions'], { query: { type, key } });
  const rows = [
    ...implicit.map(({ provider, namespace }) => [provider, namespace, '(implicit)', '']),
    ...explicit.map(({ name, stream, filter }) => [
      stream.provider,
      `${stream.namespace}/${stream.key}`,
      name,
      JSON.stringify(filter) ?? '',
    ]),
  ];
  print(flags, { implicit, explicit }, table([['PROVIDER', 'STREAM', 'NAME', 'FILTER'], ...rows]));
};
