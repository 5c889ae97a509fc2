import { isObject, type Rule, rule } from '../options.ts';

export const MAX_CONTEXT_CHARACTERS = 4096;

/** Small facts about a request, such as a tenant or a trace, that go with every call and event that follows from it. */
export type RequestContext = Readonly<Record<string, string>>;

export const NO_CONTEXT: RequestContext = Object.freeze({});

export const contextRule: Rule = rule(
  `an object of strings, with at most ${MAX_CONTEXT_CHARACTERS} characters in all`,
  (value) =>
    isObject(value) &&
    Object.values(value).every((member) => typeof member === 'string') &&
    JSON.stringify(value).length <= MAX_CONTEXT_CHARACTERS,
);

/** `added` on top of `inherited`, frozen, since many turns share it. */
export function extendContext(inherited: RequestContext | undefined, added: unknown): RequestContext | undefined {
  if (added === undefined || added === inherited || added === NO_CONTEXT) return inherited;
  const context = isObject(added) ? { ...inherited, ...added } : added;
  contextRule(context, 'The context');
  return Object.freeze(context as RequestContext);
}

/** An entry's context may come from a broker, and a garbled one is not worth losing the event for. */
export function parseContext(text: string | undefined): RequestContext | undefined {
  try {
    return text === undefined ? undefined : extendContext(undefined, JSON.parse(text));
  } catch {
    return undefined;
  }
}
