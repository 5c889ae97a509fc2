import type { FastifyInstance } from 'fastify';
import type { Access } from './access.ts';
import { demand, demandFields } from './checks.ts';
import { type Backend, COMMON_OPTIONS, type CommonOptions, Context } from './context.ts';
import { sendProblem } from './problem.ts';
import { addRoutes } from './routes.ts';

/** Registers further routes. They are guarded only where they call `access`. */
export type Extend = (app: FastifyInstance, access: Access) => unknown;

/** Options of the `gateway` plugin. */
export interface GatewayPluginOptions extends CommonOptions {
  readonly silo: Backend;
  readonly extend?: Extend | undefined;
}

/** The gateway as a Fastify plugin. It changes nothing for the other routes of its host. */
export async function gateway(app: FastifyInstance, options: GatewayPluginOptions): Promise<void> {
  const fastifyOptions = ['prefix', 'logLevel', 'logSerializers'];
  demandFields(options, 'gateway options', ['silo', 'extend', ...COMMON_OPTIONS, ...fastifyOptions]);
  await mount(app, new Context(options.silo, options), options.extend);
}

export async function mount(app: FastifyInstance, context: Context, extend: Extend | undefined): Promise<void> {
  demand(extend === undefined || typeof extend === 'function', 'extend', 'a function');
  app.setErrorHandler((error, request, reply) => {
    // Fastify hangs up on a body that it refuses, and a caller that is still sending would see only a broken pipe.
    reply.removeHeader('connection');
    return sendProblem(reply, context.report(error, request));
  });
  await app.register(async (scope) => addRoutes(scope, context));
  await extend?.(app, context.guard);
}
