// Turns the examples of a Markdown page into one program that the compiler can check.
//
// An example may leave out its imports from Millrace, and may use `silo` and whatever an earlier example in the same
// language declares on that page. A comment before the fence says what else it takes for granted:
//   <!-- given: page, Reading -->  Names of the reader's own, as values and as types, for the rest of the page.
//   <!-- in a grain -->            It is the body of a grain's method.
//   <!-- in a grain class -->      It is members of a grain's class.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { entryPoints, root } from './support.ts';

const FENCE = /((?:^ *<!--.*-->\s*\n)*)^( *)```(\w*).*\n([\s\S]*?)^\2```/gm;
const IMPORT = /^import (?:type )?(?:\{([^}]*)\}|([^'{]+)) from ['"]([^'"]+)['"];?/gm;
const LANGUAGES = { ts: 'ts', typescript: 'ts', js: 'js', javascript: 'js' };

const items = (list) => list.match(/[^,\s][^,]*[^,\s]|[^,\s]/g) ?? [];
const localName = (specifier) => specifier.split(/\s+/).at(-1);
const lineCount = (text) => text.split('\n').length - 1;

const exported = entryPoints.flatMap(({ name: from, types }) =>
  [...readFileSync(types, 'utf8').matchAll(/^export (?:(type )?\{([^}]*)\}|(?:declare \w+|(interface|type)) (\w+))/gm)]
    .flatMap(([, typeOnly, list, typeKind, single]) =>
      (list ? items(list) : [single ?? '']).map((item) => ({
        item,
        isType: typeOnly || typeKind || /^type /.test(item),
      })),
    )
    .map(({ item, isType }) => ({ name: localName(item), isType, from })),
);

export function examplesIn(markdown) {
  return [...markdown.matchAll(FENCE)]
    .map(({ 1: notes, 2: indent, 3: tag, 4: code, index }) => ({
      language: LANGUAGES[tag],
      notes,
      code: code.replaceAll(new RegExp(`^${indent}`, 'gm'), ''),
      line: lineCount(markdown.slice(0, index) + notes) + 2,
    }))
    .filter(({ language }) => language !== undefined);
}

function wrapper(notes) {
  if (notes.includes('<!-- in a grain class -->')) return ['(class extends Grain {', '});'];
  if (notes.includes('<!-- in a grain -->')) return ['(class extends Grain { async example() {', '} });'];
  return ['', ''];
}

function declare(name, language) {
  if (language === 'js') return `const ${name} = /** @type {any} */ (0);`;
  return `const ${name}: any = 0; type ${name} = any;`;
}

/** Each line of the program, with the line of the page that it stands for. Each example is a scope within the last. */
export function programOf(examples, language) {
  const imports = new Map();
  const imported = new Set();
  const body = [];
  for (const { notes, code, line } of examples) {
    const given = items(/<!-- given:(.*?)-->/.exec(notes)?.[1] ?? '');
    const rest = code.replaceAll(IMPORT, (statement, list, whole, path, index) => {
      // The apps are in the repository. Any other relative path is a file of the reader's own.
      const from = path.replace(/^\.\/(apps\/.*)\.ts$/, (_, stem) => join(root, 'dist', `${stem}.js`));
      for (const specifier of list === undefined ? [whole] : items(list)) {
        const name = localName(specifier);
        if (from.startsWith('.')) {
          if (!body.some(({ text }) => new RegExp(`^(class|const) ${name}\\b`).test(text))) given.push(name);
          continue;
        }
        const clause = list === undefined ? whole : `{ ${specifier.replace(/^type /, '')} }`;
        imports.set(`import ${clause} from '${from}';`, line + lineCount(code.slice(0, index)));
        imported.add(name);
      }
      return '\n'.repeat(lineCount(statement));
    });
    const [before, after] = wrapper(notes);
    const lines = rest.replaceAll(/^export (default )?/gm, '').split('\n');
    body.push(
      { text: `{ ${given.map((name) => declare(name, language)).join(' ')} { ${before}`, line },
      ...lines.map((text, n) => ({ text, line: line + n })),
      { text: `${after};`, line },
    );
  }
  const implied = exported.filter(({ name, isType }) => !imported.has(name) && !(isType && language === 'js'));
  const unique = new Map(implied.toReversed().map(({ name, from }) => [name, `import { ${name} } from '${from}';`]));
  return [
    ...Array.from(imports, ([text, line]) => ({ text, line })),
    { text: `${[...unique.values()].join(' ')} const silo = await startSilo();`, line: 1 },
    ...body,
    { text: '}}'.repeat(examples.length), line: examples.at(-1).line },
  ];
}
