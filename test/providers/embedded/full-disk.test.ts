import { execFileSync } from 'node:child_process';
import { existsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDir } from '../../support/scratch.ts';
import { canRun, startProgram } from './support.ts';

const canMount = canRun('unshare', '--mount', 'mount', '-t', 'tmpfs', 'tmpfs', tmpdir());

test.runIf(canMount)(
  'a disk that the log has filled to its last page is trimmed by a start with less retention',
  async () => {
    const disk = scratchDir();
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=8m', 'tmpfs', disk]);
    onTestFinished(() => void execFileSync('umount', [disk]));
    const dir = join(disk, 'data');
    const filler = startProgram(dir);
    await filler.ask('open');
    // Each size goes on until it fails. The small ones, with their ids, use up the pages that were free in the file.
    for (const [size, bytes] of [
      [100, 1000],
      [10, 100],
      [1, 1],
    ]) {
      expect(await filler.ask(`series s${size} 100000 ${size} ${bytes}`)).toMatch(/^LOG_UNAVAILABLE/);
    }
    await filler.kill();
    expect(() => writeFileSync(join(disk, 'other'), Buffer.alloc(2 ** 20))).toThrow('ENOSPC');

    const program = startProgram(dir);
    expect(await program.ask('open alone 1000000')).toBe('ok');
    await expect.poll(() => program.ask('series after 50 100 1000'), { timeout: 10_000 }).toBe('ok');
    expect(existsSync(join(dir, 'reserve'))).toBe(true);
  },
);
