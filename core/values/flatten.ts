import { MillraceError } from '../errors.ts';
import { ADDRESS, type ClassRegistry } from './context.ts';
import { MAX_DEPTH } from './refusal.ts';

/**
 * The value with each instance of an unlisted class turned into a plain object, so that it can be copied and sent.
 * Avro and Protobuf libraries make such a class for each schema, and keep a field's default on its prototype.
 */
export function flatten(value: unknown, classes: ClassRegistry, depth = 0): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (depth >= MAX_DEPTH) throw new MillraceError('INVALID_EVENT', `The item nests more than ${MAX_DEPTH} deep.`);
  if (Array.isArray(value)) return value.map((element) => flatten(element, classes, depth + 1));
  const prototype: object | null = Object.getPrototypeOf(value);
  if (prototype !== Object.prototype && prototype !== null) {
    const isBuiltIn = Object.prototype.toString.call(value) !== '[object Object]';
    if (isBuiltIn || ADDRESS in value || classes.nameOf(prototype) !== undefined) return value;
  }
  const fields: [string, unknown][] = [];
  for (const name in value) {
    const member: unknown = Reflect.get(value, name);
    if (typeof member === 'function' || (!Object.hasOwn(value, name) && isProtobufFiller(value, name))) continue;
    fields.push([name, flatten(member, classes, depth + 1)]);
  }
  return Object.fromEntries(fields);
}

/** protobufjs's prototypes hold `$type`, and a default even for the members of a `oneof` that are not set. */
function isProtobufFiller(
  message: { $type?: { fields?: Record<string, { partOf?: unknown }> } },
  name: string,
): boolean {
  return name.startsWith('$') || Boolean(message.$type?.fields?.[name]?.partOf);
}
