// A release's fixtures are a folder of JSON files. Bytes in them are base64, and a data directory's files are gzipped.
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { gunzipSync, gzipSync } from 'node:zlib';
import { embeddedStore, storeStreams } from 'millrace';
import { FOREVER, PARTITIONS } from './app.ts';

export const RELEASES_DIR = fileURLToPath(new URL('releases', import.meta.url));
export const releases = () => readdirSync(RELEASES_DIR);
export const fixture = (release, name) => JSON.parse(readFileSync(join(RELEASES_DIR, release, `${name}.json`), 'utf8'));

/** With no bound on age, or the log would trim the fixtures' events. */
export const storeLog = () => storeStreams({ partitions: PARTITIONS, retention: FOREVER });

export function tempDir(defer) {
  const dir = mkdtempSync(join(tmpdir(), 'millrace-'));
  defer(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export function packDirectory(dir) {
  const names = readdirSync(dir).filter((name) => name !== 'lock.mdb');
  const packed = (name) => gzipSync(readFileSync(join(dir, name)), { level: 9 }).toString('base64');
  return Object.fromEntries(names.map((name) => [name, packed(name)]));
}

/** Gives the path of a new copy. */
export function unpackDirectory(files, defer) {
  const dataDir = tempDir(defer);
  for (const [name, packed] of Object.entries(files))
    writeFileSync(join(dataDir, name), gunzipSync(Buffer.from(packed, 'base64')));
  return dataDir;
}

export const unpackStore = (files, defer) => embeddedStore({ dataDir: unpackDirectory(files, defer) });
