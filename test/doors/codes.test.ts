import { readFileSync } from 'node:fs';
import { MillraceError } from 'millrace';
import { expect, test } from 'vitest';
import { exitCodeOf } from '../../apps/cli/failure.ts';
import { limitsOf } from '../../apps/gateway/limits.ts';
import { problemOf } from '../../apps/gateway/problem.ts';

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
const page = read('docs/limits-and-errors.md');

/** The names in the first column under a heading, each with its row's last cell. */
function rowsUnder(heading) {
  const section = page.split(/^#+ /m).find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^\| (`\w+`(?:, `\w+`)*) \|.*\|([^|]*)\|$/gm)].flatMap(([, names, last]) =>
    names.match(/\w+/g).map((name) => [name, last.trim()]),
  );
}

const namesUnder = (heading) =>
  rowsUnder(heading)
    .map(([name]) => name)
    .sort();

// The compiler lets no error be made with a code that its type lacks.
test.each([
  ['Error codes', 'core/errors.ts', 'ErrorCode'],
  ['Only over HTTP', 'apps/gateway/problem.ts', 'ProblemCode'],
  ['Only from the command', 'apps/cli/failure.ts', 'FailureCode'],
])('"%s" lists the codes of %s, and no others', (heading, file, type) => {
  const [union] = new RegExp(`type ${type} =[^;]+`).exec(read(file));
  expect(namesUnder(heading)).toEqual(union.match(/(?<=')[A-Z_]+(?=')/g).sort());
});

test('each code has the status and the exit code that the page gives it', () => {
  for (const [code, status] of rowsUnder('Error codes'))
    expect(problemOf(new MillraceError(code, '')).status, code).toBe(Number.parseInt(status, 10));
  for (const [code, exitCode] of rowsUnder('Only from the command'))
    expect(exitCodeOf({ code }), code).toBe(Number(exitCode));
});

test("the page lists the gateway's limits, and no others", () => {
  expect(namesUnder('The gateway')).toEqual(Object.keys(limitsOf({})).sort());
});
