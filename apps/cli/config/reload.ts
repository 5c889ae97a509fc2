import { readFile, stat } from 'node:fs/promises';
import { setTimeout as delay } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'millrace';
import { failureOf } from '../failure.ts';
import { ALL_KEYS, type Config, specOf } from './keys.ts';
import { isReadable, type Layers } from './layers.ts';
import { validate } from './validate.ts';

const POLL_MS = 500;

export interface Reloading {
  readonly config: Config;
  readonly files: readonly string[];
  readonly logger: Logger;
  read(): Layers;
  /** If it throws, it has changed nothing. */
  apply(config: Config): void;
}

const glance = async (file: string): Promise<Buffer | undefined> =>
  isReadable(await stat(file)) ? readFile(file) : undefined;

/** Follows the files until `signal` aborts. It reads them by name, since editors and Kubernetes replace a file whole. */
export async function followConfig(
  { config, files, logger, read, apply }: Reloading,
  signal: AbortSignal,
): Promise<void> {
  let current = config;
  let seen: unknown;
  while (await delay(POLL_MS, true, { signal, ref: false }).catch(() => false)) {
    const contents = await Promise.all(files.map((file) => glance(file).catch(() => undefined)));
    if (isDeepStrictEqual(contents, seen)) continue;
    seen = contents;
    try {
      const next = validate(read());
      const changed = ALL_KEYS.filter(
        (key) => !isDeepStrictEqual(next[key], (specOf(key).reloads ? current : config)[key]),
      );
      const [live, waiting] = [true, false].map((reloads) =>
        changed.filter((key) => !!specOf(key).reloads === reloads),
      );
      if (live?.length) {
        apply(next);
        current = next;
        logger.info({ keys: live }, 'The configuration has been reloaded.');
      }
      if (waiting?.length)
        logger.warn({ keys: waiting }, 'These keys have changed, and take effect at the next start.');
    } catch (error) {
      logger.error({ error: failureOf(error).message }, 'The new configuration is refused, and the last one stays.');
    }
  }
}
