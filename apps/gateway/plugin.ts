import type { FastifyInstance } from 'fastify';
import { demand, demandFields } from './checks.ts';
import { Context } from './context.ts';
import { type Backend, FASTIFY_OPTIONS, type GatewayOptions, SHARED_OPTIONS } from './options.ts';
import { sendProblem } from './problem.ts';
import { addRoutes } from './routes.ts';

/** Options of the `gateway` plugin, whose host chooses where it listens. Its limits are fixed. */
export interface GatewayPluginOptions extends Omit<GatewayOptions, 'host' | 'port'> {
  /** Closing the host leaves it running. */
  readonly silo: Backend;
}

/** The gateway as a Fastify plugin. It changes nothing for the other routes of its host. */
export async function gateway(app: FastifyInstance, options: GatewayPluginOptions): Promise<void> {
  demandFields(options, 'gateway options', ['silo', ...SHARED_OPTIONS, ...FASTIFY_OPTIONS]);
  await mount(app, new Context(options.silo, options), options.extend);
}

export async function mount(app: FastifyInstance, context: Context, extend: GatewayOptions['extend']): Promise<void> {
  demand(extend === undefined || typeof extend === 'function', 'extend', 'a function');
  app.setErrorHandler((error, request, reply) => {
    // Fastify hangs up on a body that it refuses, and a caller that is still sending would see only a broken pipe.
    reply.removeHeader('connection');
    return sendProblem(reply, context.report(error, request));
  });
  await app.register(async (scope) => addRoutes(scope, context));
  await extend?.(app, context.guard);
}
