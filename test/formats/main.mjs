// Writes the fixtures of the version in package.json.
import { existsSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { parseArgs } from 'node:util';
import { sourceLoader } from '../support/load-source.mjs';

const { force } = parseArgs({ options: { force: { type: 'boolean' } } }).values;
const root = join(import.meta.dirname, '../..');
const { version } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const dir = join(import.meta.dirname, 'releases', version);
if (existsSync(dir) && !force) {
  console.error(
    `${relative(root, dir)} stands for data that users have. Raise the version, or pass --force if ${version} is not released.`,
  );
  process.exit(1);
}

// The servers are ended by exit handlers, which a signal alone would skip.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(130));
const load = await sourceLoader();
const { writeFixtures } = await load('/test/formats/write.ts');
await writeFixtures(dir);
console.log(`Wrote ${relative(root, dir)}.`);
process.exit(0);
