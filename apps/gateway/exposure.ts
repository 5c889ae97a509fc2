import { Grain, type GrainClass, type StreamDefinition } from 'millrace';
import { quoted } from '../shared/terminal.ts';
import { demand, demandFields } from './checks.ts';
import { Problem } from './problem.ts';

/** The streams of one namespace, and what callers may do with them. */
export interface ExposedStream {
  /** It names one namespace, and not a pattern. Its schema checks what is published. */
  readonly stream: StreamDefinition;
  /** Serves `POST /streams/NAMESPACE/KEY`. Off by default. */
  readonly publish?: boolean | undefined;
  /** Serves `GET /streams/NAMESPACE/KEY`, as Server-Sent Events or a WebSocket. Off by default. */
  readonly subscribe?: boolean | undefined;
}

/** A grain type, served at `POST /grains/TYPE/KEY/METHOD`. */
export interface ExposedGrain {
  /** The class itself, even on a client, since `methods` is checked against it. */
  readonly grain: GrainClass;
  /** Their arguments are not validated. `'all'` leaves out those that stream their results, which cannot be served. */
  readonly methods:
    | 'all'
    | readonly (
        | string
        | {
            /** It must be `readOnly` in the class's options. */
            readonly name: string;
            /** How long its answer to the same key and body is reused for that caller. Writes do not clear it. */
            readonly cacheMs: number;
          }
      )[];
}

export interface Method {
  readonly readOnly: boolean;
  readonly cacheMs: number | undefined;
}

/** All that a gateway lets callers reach. */
export class Exposure {
  readonly streams = new Map<string, ExposedStream>();
  readonly grains = new Map<string, Map<string, Method>>();

  constructor(streams: readonly ExposedStream[] = [], grains: readonly ExposedGrain[] = []) {
    demand(Array.isArray(streams), 'streams', 'an array of { stream, publish, subscribe }');
    demand(Array.isArray(grains), 'grains', 'an array of { grain, methods }');
    for (const [index, exposed] of streams.entries()) this.#addStream(exposed, `streams[${index}]`);
    for (const [index, exposed] of grains.entries()) this.#addGrain(exposed, `grains[${index}]`);
  }

  stream(namespace: string, action: 'publish' | 'subscribe'): StreamDefinition {
    const exposed = this.streams.get(namespace);
    if (exposed?.[action]) return exposed.stream;
    throw new Problem(404, 'NOT_FOUND', `There is no stream ${quoted(namespace)} to ${action} to here.`);
  }

  method(type: string, name: string): Method {
    const method = this.grains.get(type)?.get(name);
    if (method !== undefined) return method;
    throw new Problem(404, 'NOT_FOUND', `There is no method ${quoted(name)} of a grain type ${quoted(type)} here.`);
  }

  #addStream(exposed: ExposedStream, path: string): void {
    demandFields(exposed, path, ['stream', 'publish', 'subscribe']);
    const { stream, publish = false, subscribe = false } = exposed;
    demand(typeof stream?.namespace === 'string', `${path}.stream`, 'what defineStream returned');
    demand(!stream.namespace.includes('*'), `${path}.stream`, 'one namespace, not a pattern');
    demand(!this.streams.has(stream.namespace), `${path}.stream`, 'a namespace that is listed only once');
    demand(typeof publish === 'boolean', `${path}.publish`, 'true or false');
    demand(typeof subscribe === 'boolean', `${path}.subscribe`, 'true or false');
    this.streams.set(stream.namespace, { stream, publish, subscribe });
  }

  #addGrain(exposed: ExposedGrain, path: string): void {
    demandFields(exposed, path, ['grain', 'methods']);
    const { grain, methods: listed } = exposed;
    demand(grain?.prototype instanceof Grain && typeof grain.type === 'string', `${path}.grain`, 'a grain class');
    demand(!this.grains.has(grain.type), `${path}.grain`, 'a type that is listed only once');
    demand(listed === 'all' || Array.isArray(listed), `${path}.methods`, "an array of methods, or 'all'");
    const callable = callableMethods(grain);
    const methods = new Map<string, Method>();
    for (const [index, entry] of (listed === 'all' ? callable : listed).entries()) {
      const where = `${path}.methods[${index}]`;
      if (typeof entry !== 'string') demandFields(entry, where, ['name', 'cacheMs']);
      const { name, cacheMs } = typeof entry === 'string' ? { name: entry, cacheMs: undefined } : entry;
      demand(callable.includes(name), where, `a method of ${grain.name} with one result: ${callable.join(', ')}`);
      const readOnly = grain.options?.methods?.[name]?.readOnly === true;
      if (cacheMs !== undefined) {
        demand(Number.isInteger(cacheMs) && cacheMs > 0, `${where}.cacheMs`, 'a positive integer');
        demand(readOnly, where, `readOnly in ${grain.name}.options.methods, since it is cached`);
      }
      methods.set(name, { readOnly, cacheMs });
    }
    this.grains.set(grain.type, methods);
  }
}

function callableMethods(grain: GrainClass): string[] {
  const names: string[] = [];
  const seen = new Set(['then', 'toJSON']);
  for (let prototype = grain.prototype; prototype !== Grain.prototype; prototype = Object.getPrototypeOf(prototype)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      const hidden = seen.has(name) || name.startsWith('_') || name in Grain.prototype;
      if (!hidden && typeof value === 'function' && value[Symbol.toStringTag] !== 'AsyncGeneratorFunction')
        names.push(name);
      seen.add(name);
    }
  }
  return names;
}
