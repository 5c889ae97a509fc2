import '../shared/bundle-check.cts';

export type { HealthCheck, HealthCheckResult, HealthLimits, HealthStatus, Probe } from './checks.ts';
export { type Health, type HealthOptions, type HealthPublisher, type HealthReport, startHealth } from './health.ts';
export { createLogger, type LoggerOptions, type LogLevel } from './logging.ts';
export { type Metrics, type MetricsOptions, startMetrics } from './metrics.ts';
export { type ProbesOptions, probes } from './probes.ts';
export { type TracingOptions, tracing } from './tracing.ts';
