import { existsSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import type { Logger, Silo, SiloOptions, StreamDefinition } from 'millrace';
import type { GatewayOptions } from 'millrace/gateway';
import type { HealthOptions } from 'millrace/telemetry';
import { invalid } from '../config/layers.ts';
import { Failure } from '../failure.ts';
import { prepareForTypeScript, typeScriptAdvice } from './typescript.ts';

/** An app module's default export, or what that gives if it is a function. */
export interface App extends SiloOptions {
  /** For `publish` and `tail`, beside those that the grains subscribe to implicitly and those of the gateway. */
  readonly streams?: readonly StreamDefinition[] | undefined;
  readonly gateway?: GatewayOptions | undefined;
  readonly health?: HealthOptions | undefined;
  /** Runs on each silo before it listens. `signal` aborts when it is to stop. */
  start?(silo: Silo, signal: AbortSignal): unknown;
}

/** A failure in the user's own code is shown with its stack, which says where. */
export function appFailure(what: string, error: unknown): Failure {
  return new Failure('APP_FAILED', `${what}: ${error instanceof Error ? error.stack : String(error)}`);
}

/** A module that was compiled to CommonJS has its default export one level down. */
function defaultOf({ default: exported }: { default?: unknown }): unknown {
  const { __esModule, default: inner } = Object(exported) as { __esModule?: unknown; default?: unknown };
  return __esModule === true ? inner : exported;
}

export async function loadApp(path: string, logger: Logger): Promise<App> {
  if (!existsSync(path)) invalid(`There is no app module ${path}. Name one, or write one with "millrace init".`);
  let app: App | undefined;
  try {
    await prepareForTypeScript(path);
    const exported = defaultOf(await import(pathToFileURL(path).href));
    app = typeof exported === 'function' ? await exported({ logger }) : (exported as App | undefined);
  } catch (error) {
    const advice = typeScriptAdvice(path, error);
    if (advice !== undefined) throw new Failure('APP_FAILED', `${path} could not be loaded: ${advice}`);
    // Node keeps the place of a module's syntax error to itself.
    const hint = error instanceof SyntaxError ? ' ("node --check" finds a syntax error\'s line)' : '';
    throw appFailure(`${path} could not be loaded${hint}`, error);
  }
  if (typeof app !== 'object' || app === null || Array.isArray(app)) {
    invalid(`${path} must have a default export such as { grains: [Device] }, or a function that gives one.`);
  }
  if (app.dataDir !== undefined)
    invalid(`${path} sets dataDir. Set it in millrace.json, where every command finds it.`);
  const { streams = [], start = () => {} } = app;
  if (!Array.isArray(streams) || !streams.every((stream) => typeof stream?.namespace === 'string')) {
    invalid(`streams (from ${path}) must be an array of what defineStream returned.`);
  }
  if (typeof start !== 'function') invalid(`start (from ${path}) must be a function.`);
  return app;
}
