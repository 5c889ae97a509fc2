import { expect, test } from 'vitest';
import { serveOptions } from '../../../apps/iot/serve/flags.ts';
import { deviceOf } from '../../../apps/iot/serve/mqtt.ts';

test.each([
  ['readings/hall/pump', '$share/plant/readings/#', 'hall/pump'],
  ['plant/pump/up', '$queue/plant/+/up', 'pump'],
  ['plant/pump', 'plant/+/up', 'plant/pump'],
])('the topic %s under %s names the device %s', (topic, filter, device) => {
  expect(deviceOf(topic, filter)).toBe(device);
});

test.each(['$share', '$share/plant', '$share//a', '$share/+/a'])('the shared subscription %s is refused', (topic) => {
  const values = { serve: true, mqtt: 'mqtt://localhost', 'mqtt-topic': topic };
  expect(() => serveOptions(values, false, {})).toThrow('$share/GROUP/FILTER');
});
