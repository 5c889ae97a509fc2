import { MillraceError } from './core/errors.ts';
import { shape, text } from './core/options.ts';
import { type CoreOptions, coreOptionRules } from './core/silo/settings.ts';
import { type Silo, startSiloOn } from './core/silo/silo.ts';
import { matchFilter } from './filters/match.ts';
import { embeddedStore } from './providers/embedded/embedded-store.ts';
import { storeStreams } from './providers/store-streams/store-streams.ts';

/** Options of `startSilo`. */
export interface SiloOptions extends CoreOptions {
  /** Where the embedded store lives, if no `store` is given. `'.millrace'` by default. */
  readonly dataDir?: string | undefined;
}

const siloOptions = shape({ ...coreOptionRules, dataDir: text });

/** Starts a silo. With no `store` it uses the embedded one, and with no `default` provider that store's own log. */
export async function startSilo(options: SiloOptions = {}): Promise<Silo> {
  siloOptions(options, 'startSilo options');
  if (options.store !== undefined && options.dataDir !== undefined) {
    throw new MillraceError(
      'INVALID_OPTION',
      'startSilo options has both store and dataDir. dataDir is only for the default store.',
    );
  }
  if (options.filters?.match !== undefined) {
    throw new MillraceError(
      'INVALID_OPTION',
      'startSilo options.filters.match would replace the built-in filter. Choose another name.',
    );
  }
  const store = options.store ?? embeddedStore({ dataDir: options.dataDir });
  return startSiloOn(store, {
    ...options,
    providers: { ...(store.log === undefined ? {} : { default: storeStreams() }), ...options.providers },
    filters: { match: matchFilter, ...options.filters },
  });
}
