import { MillraceError } from 'millrace';
import { quoted } from '../../shared/terminal.ts';

const text = { type: 'string' } as const;
const MQTT_FLAGS = { 'mqtt-topic': text, 'mqtt-client-id': text };
const ONLY_WHEN_SERVING = { host: text, port: text, 'host-name': text, mqtt: text, ...MQTT_FLAGS };

export const SERVE_FLAGS = { serve: { type: 'boolean' }, ...ONLY_WHEN_SERVING } as const;

export const SERVE_HELP = `Serving:
  --serve             keep the fleet running (--devices 0 for none), with the
                      dashboard, and take readings over HTTP
  --port N            default: 8080; 0 takes a free one
  --host ADDRESS      default: 127.0.0.1; others need MILLRACE_TOKEN
  --host-name NAME    a DNS name by which it is reached
  --mqtt URL          also take readings from this broker, or MILLRACE_MQTT
  --mqtt-topic FILTER its wildcards name the device (default: readings/#)
  --mqtt-client-id ID names the broker's session (default: millrace-iot)`;

export interface MqttOptions {
  readonly url: string;
  readonly topic: string;
  readonly clientId: string;
}

export interface ServeOptions {
  readonly host: string;
  readonly port: number;
  readonly hosts: readonly string[];
  /** `admin` may do anything, and `device` may only publish. */
  readonly tokens: { readonly admin?: string; readonly device?: string };
  readonly mqtt: MqttOptions | undefined;
}

type Values = { readonly [Name in keyof typeof ONLY_WHEN_SERVING | 'seconds']?: string } & { readonly serve?: boolean };

function refuse(message: string): never {
  throw new MillraceError('INVALID_OPTION', message);
}

export function serveOptions(values: Values, hasFile: boolean, env: NodeJS.ProcessEnv): ServeOptions | undefined {
  if (!values.serve) {
    const stray = Object.keys(ONLY_WHEN_SERVING).find((name) => name in values);
    return stray === undefined ? undefined : refuse(`--${stray} needs --serve.`);
  }
  if (hasFile || values.seconds !== undefined) refuse('--serve runs until it is stopped, with no file or --seconds.');
  const { host = '127.0.0.1', port = '8080', 'host-name': name } = values;
  if (!/^\d+$/.test(port) || Number(port) > 65_535) refuse(`--port must be from 0 to 65535, but is ${quoted(port)}.`);
  const { MILLRACE_TOKEN: admin, MILLRACE_DEVICE_TOKEN: device } = env;
  if (!admin && device) refuse('MILLRACE_DEVICE_TOKEN needs MILLRACE_TOKEN too, for the dashboard.');
  if (!admin && !/^(localhost|::1|127(\.\d+){3})$/.test(host))
    refuse(`On ${quoted(host)}, others could read and change everything. Set MILLRACE_TOKEN.`);
  return {
    host,
    port: Number(port),
    hosts: name === undefined ? [] : [name],
    tokens: { ...(admin && { admin }), ...(device && { device }) },
    mqtt: mqttOptions(values, values.mqtt ?? (env.MILLRACE_MQTT || undefined)),
  };
}

function mqttOptions(values: Values, url: string | undefined): MqttOptions | undefined {
  if (url === undefined) {
    const stray = Object.keys(MQTT_FLAGS).find((name) => name in values);
    return stray === undefined ? undefined : refuse(`--${stray} needs --mqtt.`);
  }
  // The URL may hold a password, so it is not repeated.
  if (!/^(mqtt|ws)s?:\/\/[^/]/.test(url) || !URL.canParse(url))
    refuse('--mqtt must be a URL such as mqtt://localhost:1883, with the scheme mqtt, mqtts, ws or wss.');
  const { 'mqtt-topic': topic = 'readings/#', 'mqtt-client-id': clientId = 'millrace-iot' } = values;
  if (!/^((\+|[^+#/]*)\/)*(#|\+|[^+#/]*)$/.test(topic))
    refuse(`--mqtt-topic ${quoted(topic)} is not a filter: + stands for a whole level, and # for the last ones.`);
  if (/^\$share(\/|$)/.test(topic) && !/^\$share\/[^/+#]+\/./.test(topic))
    refuse(`--mqtt-topic ${quoted(topic)} is not a shared subscription, which is $share/GROUP/FILTER.`);
  return { url, topic, clientId };
}
