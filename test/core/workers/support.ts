import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { workerPool } from 'millrace';
import { onTestFinished } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';

export const module = new URL('./jobs.mjs', import.meta.url);

export function openPool(options = {}) {
  const pool = workerPool({ module, threads: 1, ...options });
  onTestFinished(() => pool.close());
  return pool;
}

/** `path` is the input of a `spinUntil` job, which runs until `release()`. */
export function latch() {
  const path = join(scratchDir(), 'released');
  return { path, release: () => writeFileSync(path, '') };
}
