import { MillraceError, type Silo, startSilo } from 'millrace';
import { backendOptions } from '../shared/backend-flags.ts';
import { SILO_STOP_MS } from '../shared/silo-process.ts';
import { whenAborted } from '../shared/stop-signal.ts';
import type { Command } from './command-line.ts';
import { startChat } from './server.ts';
import { chatSiloOptions } from './silo-options.ts';

const HEALTH_TIMEOUT_MS = 3000;

/** The status reads the log's ends, and the dead letters are read from the store. Neither asks another silo. */
async function checkHealth(silo: Silo): Promise<void> {
  const signal = AbortSignal.timeout(HEALTH_TIMEOUT_MS);
  const [{ silos }] = await Promise.all([silo.status({ signal }), silo.deadLetters.list({ limit: 1, signal })]);
  if (silo.address !== undefined && !silos.some(({ local }) => local)) {
    throw new MillraceError('SILO_UNAVAILABLE', 'This silo is not a member of its cluster.');
  }
}

/** Runs one silo and its server until `stop` aborts. */
export async function serve(command: Command, stop: AbortSignal, ready: (url: string) => void): Promise<void> {
  const { port, host, origins, dataDir, cluster } = command;
  const own = chatSiloOptions();
  const backend = await backendOptions(command.backend, { serviceId: 'chat', dataDir });
  const providers = { ...own.providers, ...backend.providers };
  const silo = await startSilo({ ...own, ...backend, providers, cluster, signal: stop }).catch((error: unknown) => {
    if (!stop.aborted) throw error;
  });
  if (silo === undefined) return;
  try {
    const chat = await startChat(silo, { port, host, origins, checkHealth: () => checkHealth(silo) });
    ready(chat.url);
    await whenAborted(stop);
    await chat.close();
  } finally {
    await silo.stop({ timeoutMs: SILO_STOP_MS });
  }
}
