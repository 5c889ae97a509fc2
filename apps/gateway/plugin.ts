import type { FastifyInstance, FastifyReply } from 'fastify';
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

/** A caller that is hung up on while it is still sending would see a broken pipe in place of the refusal. */
function hearOut(reply: FastifyReply): void {
  const { raw: request } = reply.request;
  // Fastify hangs up on a body that it refuses.
  reply.removeHeader('connection');
  if (request.method !== 'POST' || request.complete || reply.raw.shouldKeepAlive !== false) return;
  // So does Node, if the caller has asked for the connection to be closed.
  reply.raw.shouldKeepAlive = true;
  const { socket } = request;
  const hangUp = (): void => void socket.end();
  request.once('end', () => (reply.raw.writableFinished ? hangUp() : reply.raw.once('finish', hangUp)));
}

export async function mount(app: FastifyInstance, context: Context, extend: GatewayOptions['extend']): Promise<void> {
  demand(extend === undefined || typeof extend === 'function', 'extend', 'a function');
  app.setErrorHandler((error, request, reply) => {
    hearOut(reply);
    return sendProblem(reply, context.report(error, request));
  });
  await app.register(async (scope) => addRoutes(scope, context));
  await extend?.(app, context.guard);
}
