import { randomBytes } from 'node:crypto';
import { resolve } from 'node:path';
import { type GrainClass, type Logger, MillraceError, type Silo, type StreamDefinition } from 'millrace';
import type { Health, Metrics } from 'millrace/telemetry';
import { demand, demandFields } from '../gateway/checks.ts';
import { leaveContact } from './contact.ts';
import { listen } from './listener.ts';

/** Options of `startAdmin`. */
export interface AdminOptions {
  /** Where the command looks for the silo, whatever its store. `'.millrace'` by default, as it is for the command. */
  readonly dataDir?: string | undefined;
  /** The classes whose methods `millrace call` may call. */
  readonly grains?: readonly GrainClass[] | undefined;
  /** For `millrace publish` and `tail`, beside the streams that `grains` subscribe to implicitly. */
  readonly streams?: readonly StreamDefinition[] | undefined;
  /** A port of `127.0.0.1`. By default it takes a free one. */
  readonly port?: number | undefined;
  /** From `startHealth`, for `millrace status`. By default, the built-in checks. */
  readonly health?: Health | undefined;
  /** From `startMetrics`, to be served at `/metrics`. By default there are none. */
  readonly metrics?: Metrics | undefined;
  /** Hears of the listener's own failures. By default they go to standard error. */
  readonly logger?: Logger | undefined;
}

/** An administrator's listener. It closes by itself when its silo stops. */
export interface Admin extends AsyncDisposable {
  /** Such as `http://127.0.0.1:41234`, with no slash at the end. */
  readonly url: string;
  /** A link that signs its holder in to the dashboard. It holds the token, so keep it out of shared logs. */
  readonly dashboardUrl: string;
  /** Stops listening. The silo goes on. */
  close(): Promise<void>;
}

const FIELDS = ['dataDir', 'grains', 'streams', 'port', 'health', 'metrics', 'logger'];

/** Offers the `millrace` command and the dashboard for a silo that your own program has started. */
export async function startAdmin(silo: Silo, options: AdminOptions = {}): Promise<Admin> {
  demandFields(options, 'startAdmin options', FIELDS);
  const { dataDir = '.millrace', grains = [], streams = [], port = 0, health, metrics, logger } = options;
  demand(silo?.diagnostics !== undefined, "startAdmin's silo", 'a Silo, and not a client');
  demand(typeof dataDir === 'string' && dataDir !== '', 'dataDir', 'a path');
  const areClasses = Array.isArray(grains) && grains.every((grain) => typeof grain === 'function');
  demand(areClasses, 'grains', 'an array of grain classes');
  const areStreams = Array.isArray(streams) && streams.every((stream) => typeof stream?.namespace === 'string');
  demand(areStreams, 'streams', 'an array of what defineStream returned');

  const token = randomBytes(32).toString('base64url');
  const telemetry = { silo, health, metrics: metrics ?? (false as const) };
  const listener = await listen({ port, token, grains, streams, logger, telemetry });
  const { url } = listener;
  let withdraw: () => void;
  try {
    withdraw = leaveContact(resolve(dataDir), { pid: process.pid, url, token });
  } catch (cause) {
    await listener.close();
    const message = `startAdmin cannot write to the data directory ${resolve(dataDir)}: ${(cause as Error).message}`;
    throw new MillraceError('INVALID_OPTION', message, { cause });
  }

  const close = async (): Promise<void> => {
    try {
      withdraw();
    } finally {
      await listener.close();
    }
  };
  silo.stopped.then(close).catch((error) => logger?.warn({ error: String(error) }, 'startAdmin could not close.'));
  return { url, dashboardUrl: `${url}/dashboard/#token=${token}`, close, [Symbol.asyncDispose]: close };
}
