import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchDir } from '../support/scratch.ts';
import { examplesIn, programOf } from './examples.ts';
import { attempt, entryPoints, root, tool, writeFiles } from './support.ts';

/** What the compiler says of a page's examples, by the page's own line numbers. */
async function problemsIn(markdown) {
  const problems = [];
  for (const language of ['ts', 'js']) {
    const examples = examplesIn(markdown).filter((example) => example.language === language);
    if (examples.length === 0) continue;
    const program = programOf(examples, language);
    const dir = scratchDir();
    symlinkSync(join(root, 'node_modules'), join(dir, 'node_modules'));
    const compilerOptions = {
      ...{ target: 'ESNext', module: 'NodeNext', types: ['node'], noEmit: true, skipLibCheck: true },
      ...{ strict: true, noImplicitAny: language === 'ts', allowJs: true, checkJs: true, experimentalDecorators: true },
      paths: Object.fromEntries(entryPoints.map(({ name, types }) => [name, [types]])),
    };
    await writeFiles(dir, {
      'package.json': { type: 'module' },
      'tsconfig.json': { compilerOptions, files: [`page.${language}`] },
      [`page.${language}`]: program.map(({ text }) => text).join('\n'),
    });
    const { status, stdout, stderr } = await attempt(dir, tool('tsc'), '--pretty', 'false');
    if (status === 0) continue;
    const report = (stdout + stderr).replaceAll(/^page\.\w+\((\d+),\d+\)/gm, (_, n) => `line ${program[n - 1].line}`);
    problems.push(...report.trim().split(/\n(?! )/));
  }
  return problems;
}

const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)];

test.each(pages.filter((page) => page.endsWith('.md')))('the examples in %s compile', async (page) => {
  expect(await problemsIn(readFileSync(join(root, page), 'utf8'))).toEqual([]);
});

test('a wrong example is reported with its line, and a fragment is not', async () => {
  const page = [
    ['```ts', "export const Sales = defineStream<number>('sales');", '```'],
    ['<!-- given: price -->', '<!-- in a grain -->', '```ts', 'await this.stream(Sales, this.key).next(price);', '```'],
    ['```ts', "import { missing } from 'millrace';", "await silo.stream(Sales, 1).next('one');", '```'],
    ['<!-- in a grain class -->', '```js', "#count = this.state('count', () => 0);", '```'],
    ['```js', 'await startSilo({ grians: [] });', '```'],
    ['```text', 'not code', '```'],
  ];
  expect(await problemsIn(page.flat().join('\n'))).toEqual([
    expect.stringMatching(/^line 10: .*'missing'/),
    expect.stringMatching(/^line 11: .*'string'/),
    expect.stringMatching(/^line 18: .*'grians'/),
  ]);
});
