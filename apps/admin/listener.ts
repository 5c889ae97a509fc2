import type { GrainClass, Logger, StreamDefinition } from 'millrace';
import { dashboard, type Gateway, startGateway } from 'millrace/gateway';
import { type ProbesOptions, probes } from 'millrace/telemetry';

export interface Listening {
  readonly port: number;
  readonly token: string;
  readonly grains: readonly GrainClass[];
  /** Beside those that the grains subscribe to implicitly. Of two with one namespace, the later counts. */
  readonly streams: readonly StreamDefinition[];
  readonly logger: Logger | undefined;
  readonly telemetry: ProbesOptions;
}

function streamsOf({ grains, streams }: Listening): StreamDefinition[] {
  const all = [
    ...grains.flatMap(({ implicit = [] }) => implicit.map((each) => ('stream' in each ? each.stream : each))),
    ...streams,
  ];
  const named = all.filter(({ namespace }) => !namespace.includes('*'));
  return [...new Map(named.map((stream) => [stream.namespace, stream])).values()];
}

/** The administrator's listener. It serves everything, so it is always on loopback and behind the token. */
export function listen(listening: Listening): Promise<Gateway> {
  const { port, token, grains, logger, telemetry } = listening;
  const { silo } = telemetry;
  return startGateway(silo, {
    port,
    tokens: { 'millrace command': token },
    streams: streamsOf(listening).map((stream) => ({ stream, publish: true, subscribe: true })),
    grains: [...new Set(grains)].map((grain) => ({ grain, methods: 'all' })),
    logger,
    async extend(server, access) {
      await server.register(dashboard, { silo, access });
      await server.register(async (guarded) => {
        guarded.addHook('onRequest', async (request) => access.check(request, { action: 'admin' }));
        await guarded.register(probes, telemetry);
      });
    },
  });
}
