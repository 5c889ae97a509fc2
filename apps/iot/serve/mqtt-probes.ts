import type { FastifyInstance } from 'fastify';
import type { Silo } from 'millrace';
import { type HealthCheckResult, probes, startHealth, startMetrics } from 'millrace/telemetry';
import { Gauge } from 'prom-client';

/** Serves the usual probes, with a check and a gauge for the broker. */
export async function probesWithMqtt(app: FastifyInstance, silo: Silo, isSubscribed: () => boolean): Promise<void> {
  // `Unhealthy` would have a load balancer turn away the readings that come over HTTP too.
  const check = (): HealthCheckResult =>
    isSubscribed()
      ? { status: 'Healthy' }
      : { status: 'Degraded', description: 'The MQTT broker is out of reach, or has refused the subscription.' };
  const health = startHealth(silo, { checks: [{ name: 'mqtt', check }] });
  const metrics = startMetrics(silo);
  new Gauge({
    name: 'millrace_iot_mqtt_up',
    help: '1 while the app is subscribed at its MQTT broker.',
    registers: [metrics.registry],
    collect() {
      this.set(Number(isSubscribed()));
    },
  });
  app.addHook('onClose', async () => {
    health.close();
    metrics.close();
  });
  await app.register(probes, { silo, health, metrics });
}
