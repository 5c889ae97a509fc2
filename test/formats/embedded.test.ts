import { describe, expect, test } from 'vitest';
import { manifest } from '../package/support.ts';
import { carryOn } from './carry-on.ts';
import { fixture, releases, storeLog, unpackStore } from './files.ts';

test('this version has its fixtures, from "npm run fixtures"', () => {
  expect(releases()).toContain(manifest.version);
});

describe.each(releases())('a data directory of %s', (release) => {
  carryOn((defer) => {
    const { tokens, dataDir } = fixture(release, 'embedded');
    return { tokens, store: unpackStore(dataDir, defer), provider: storeLog() };
  });
});
