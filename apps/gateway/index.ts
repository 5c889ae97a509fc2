export { type DashboardOptions, dashboard } from '../dashboard/plugin.ts';
export type { Access, AccessRequest, Intent } from './access.ts';
export type { Admission } from './caller.ts';
export type { ExposedGrain, ExposedStream } from './exposure.ts';
export type { GatewayLimits } from './limits.ts';
export type { Backend, GatewayOptions } from './options.ts';
export { type GatewayPluginOptions, gateway } from './plugin.ts';
export { type Gateway, startGateway } from './server.ts';
