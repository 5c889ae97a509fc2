import { randomBytes } from 'node:crypto';
import { open, unlink } from 'node:fs/promises';
import { join } from 'node:path';

const RESERVE_BYTES = 2 * 2 ** 20;
/** A store that is written less than this is not what fills its disk. */
const CHECK_EVERY_BYTES = 2 ** 20;

/** A file that only takes up room. LMDB needs new pages even to delete, so a full disk is trimmed by giving this up. */
export class Reserve {
  readonly #path: string;
  #writtenBytes = 0;
  /** Resolves once the file is not being written. */
  settled: Promise<void> = Promise.resolve();

  constructor(dataDir: string) {
    this.#path = join(dataDir, 'reserve');
  }

  /** Hears what a commit wrote, and now and then makes sure of the reserve. */
  wrote(bytes: number): void {
    this.#writtenBytes += bytes;
    if (this.#writtenBytes < CHECK_EVERY_BYTES) return;
    this.#writtenBytes = 0;
    this.settled = this.settled.then(() => this.#fill());
  }

  /** Takes as much of its room as the disk has. It never rejects. */
  async #fill(): Promise<void> {
    try {
      const file = await open(this.#path, 'a');
      try {
        const missing = RESERVE_BYTES - (await file.stat()).size;
        // A file system that compresses would give zeros no room.
        if (missing > 0) await file.appendFile(randomBytes(missing));
      } finally {
        await file.close();
      }
    } catch {
      // Part of a reserve is better than none, and the next check tries again.
    }
  }

  /** Runs `work` with the reserve's room, and then takes back what is left of it. */
  async spend<Result>(work: () => Promise<Result>): Promise<Result> {
    await this.settled;
    const held = await unlink(this.#path).then(
      () => true,
      () => false,
    );
    try {
      return await work();
    } finally {
      if (held) await this.#fill();
    }
  }
}
