import type { ImplicitRouter } from '../subscriptions/implicit.ts';
import type { ImplicitSubscriber } from '../subscriptions/subscription.ts';
import type { Router } from './router.ts';

const NOBODY: ImplicitSubscriber = {
  kind: 'implicit',
  id: 'nobody',
  name: '(none)',
  type: '',
  namespace: '',
  filter: undefined,
};

/** Adds to a router the foreign entries that name no stream and that no implicit subscription takes, as dead letters. */
export function withStrays(router: Router, implicit: readonly ImplicitRouter[]): Router {
  return {
    empty: false,
    route(event, offer) {
      const { fault, key, namespace } = event.entry;
      if (fault !== undefined && key === '' && !implicit.some((each) => each.covers(namespace)))
        offer(NOBODY, '', event);
      else router.route(event, offer);
    },
    routeRun: router.routeRun?.bind(router),
    subscriberOf: (lane) => router.subscriberOf(lane) ?? (lane === '' ? NOBODY : undefined),
    streamOf: (lane) => router.streamOf(lane),
    narrowedTo: (lanes) => withStrays(router.narrowedTo(lanes), implicit),
  };
}
