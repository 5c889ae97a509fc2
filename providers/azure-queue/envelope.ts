// The message that a sender writes: {"millrace":1,"events":[{"namespace","key","id","item","types"},…]}
import { MillraceError } from '../../core/errors.ts';
import type { Body } from '../../core/log/entry-codec.ts';
import { isObject, rule, shape } from '../../core/options.ts';
import type { NewEntry, StreamId } from '../../core/ports/log.ts';
import { namespaceRule } from '../../core/schemas/definition.ts';
import { type Key, keyText } from '../../core/values/keys.ts';
import { xmlSafe } from './encoding.ts';

const FORMAT = 1;

export const seal = (events: readonly string[]): string => `{"millrace":${FORMAT},"events":[${events.join(',')}]}`;

export function eventJson({ namespace, key }: StreamId, id: string, { payload, types }: Body): string {
  const fields = JSON.stringify({ namespace, key, id, types });
  return xmlSafe(`${fields.slice(0, -1)},"item":${Buffer.from(payload).toString()}}`);
}

export const isEnvelope = (data: unknown): data is { millrace: number; events: unknown[] } =>
  isObject(data) && typeof data.millrace === 'number' && Array.isArray(data.events);

export const idRule = (maxLength: number) =>
  rule(
    `text of 1 to ${maxLength} characters`,
    (value) => typeof value === 'string' && value !== '' && value.length <= maxLength && value.isWellFormed(),
  );

const checkEvent = shape(
  {
    namespace: namespaceRule,
    key: (key) => void keyText(key as Key),
    id: idRule(512),
    types: rule('ASCII text', (value) => typeof value === 'string' && /^[ -~]+$/.test(value)),
    item: () => {},
  },
  ['namespace', 'key', 'item'],
);

export function checkVersion(version: number): void {
  if (version !== FORMAT) {
    throw new MillraceError('FORMAT_TOO_NEW', `The message has format ${version}, and this release reads ${FORMAT}.`);
  }
}

/** Throws if the event is malformed. `fallbackId` serves one that has no id of its own. */
export function entryOf(event: unknown, fallbackId: string): NewEntry {
  checkEvent(event, 'event');
  const { namespace, key, id = fallbackId, types, item } = event as NewEntry & { item: unknown };
  const payload = Buffer.from(JSON.stringify(item));
  return { namespace, key: keyText(key), kind: 'item', payload, types, id, foreign: true };
}
