export { type DashboardOptions, dashboard } from '../dashboard/plugin.ts';
export type { Access, AccessOptions, AccessRequest, Intent } from './access.ts';
export type { Backend, CommonOptions } from './context.ts';
export type { CachedMethod, ExposedGrain, ExposedStream } from './exposure.ts';
export type { GatewayLimits, SomeLimits } from './limits.ts';
export { type Extend, type GatewayPluginOptions, gateway } from './plugin.ts';
export { type Gateway, type GatewayOptions, startGateway } from './server.ts';
