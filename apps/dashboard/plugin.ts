import '../shared/bundle-check.cts';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import type { Silo } from 'millrace';
import type { Access } from '../gateway/access.ts';
import { demand, demandFields } from '../gateway/checks.ts';
import { FASTIFY_OPTIONS } from '../gateway/options.ts';
import { readPageFiles, SECURITY_HEADERS } from '../shared/page-files.ts';
import { addAdminRoutes } from './admin.ts';

/** Options of the `dashboard` plugin. */
export interface DashboardOptions {
  /** A client will not do. From now on the silo counts and times its work. */
  readonly silo: Silo;
  /** The guard that a gateway gives to its `extend` hook. */
  readonly access: Access;
}

/**
 * A Fastify plugin that serves the dashboard at `/dashboard/`, and the administrator's API under `/admin`. Whoever the
 * gateway allows the action `admin` can read every grain and stream. Register it in a gateway's `extend` hook.
 */
export async function dashboard(app: FastifyInstance, options: DashboardOptions): Promise<void> {
  demandFields(options, 'dashboard options', ['silo', 'access', ...FASTIFY_OPTIONS]);
  const { silo, access } = options;
  demand(silo?.diagnostics !== undefined, "The dashboard's silo", 'a Silo, and not a client');
  demand(typeof access?.check === 'function', "The dashboard's access", "what a gateway's extend hook is given");

  app.addHook('onRequest', async (_request, reply) => void reply.headers(SECURITY_HEADERS));
  // The files hold no data, and a browser cannot send a token for them.
  const screened = { onRequest: async (request: FastifyRequest) => access.screen(request) };
  for (const [name, { type, body }] of await readPageFiles('dashboard'))
    app.get(`/dashboard/${name}`, screened, (_request, reply) => reply.type(type).send(body));
  app.get('/dashboard', screened, (_request, reply) => reply.redirect('dashboard/'));
  await app.register(async (scope) => addAdminRoutes(scope, silo, access), { prefix: '/admin' });
}
