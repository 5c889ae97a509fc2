// Checks the imports of the core in the current directory, `import type` too. docs/architecture.md says what each
// floor is for. An import stays in its folder, goes down, or goes sideways, and no folders form a circle.
import { cruise } from 'dependency-cruiser';

/** From the top. The files that lie loose in core/ are on the last floor. */
const FLOORS = [
  ['silo'],
  ['client', 'diagnostics'],
  ['model'],
  ['cluster'],
  ['calls', 'reminders', 'workers'],
  ['delivery'],
  ['subscriptions'],
  ['grains'],
  ['log', 'schemas', 'history', 'storage', 'membership', 'wire'],
  ['ports', 'values'],
];
const MAX_FILES_IN_A_CIRCLE = 10;

const isLoose = (file) => file.split('/').length === 2;
/** A loose file counts as a folder of its own. */
const folderOf = (file) => file.split('/')[1];
const floorOf = (file) =>
  isLoose(file) ? FLOORS.length - 1 : FLOORS.findIndex((folders) => folders.includes(folderOf(file)));

/** The groups of two or more in which each leads to every other. */
function circlesIn(edges) {
  const next = new Map();
  for (const [from, to] of edges) next.set(from, [...(next.get(from) ?? []), to]);
  const reach = new Map();
  for (const start of next.keys()) {
    const reached = new Set([start]);
    for (const node of reached) for (const to of next.get(node) ?? []) reached.add(to);
    reach.set(start, reached);
  }
  const groups = [...reach].map(([node, reached]) => [...reached].filter((to) => reach.get(to)?.has(node)).sort());
  return [...new Map(groups.map((group) => [group[0], group])).values()].filter((group) => group.length > 1);
}

const { output } = await cruise(['core/**/*.{ts,cts}'], { parser: 'swc', includeOnly: '^core/' });
const files = output.modules.map(({ source }) => source);
const imports = output.modules.flatMap(({ source, dependencies }) => dependencies.map((to) => [source, to.resolved]));
const fileCircles = circlesIn(imports);

const problems = [
  ...(imports.length === 0 ? ['No import was found in core/.'] : []),
  ...files.filter((file) => floorOf(file) < 0).map((file) => `${file} is in a folder that has no floor.`),
  ...imports
    .filter(([from, to]) => floorOf(to) < floorOf(from))
    .map(([from, to]) => `${from} imports ${to}, from a higher floor.`),
  ...circlesIn(imports.map((pair) => pair.map(folderOf))).map((group) => `A circle of folders: ${group.join(', ')}.`),
  ...fileCircles
    .filter((group) => group.length > MAX_FILES_IN_A_CIRCLE)
    .map((group) => `A circle of ${group.length} files: ${group.join(', ')}.`),
];
for (const problem of problems) console.error(problem);
const largest = Math.max(0, ...fileCircles.map((group) => group.length));
console.log(`${files.length} files, ${imports.length} imports, and at most ${largest} files in a circle.`);
process.exitCode = problems.length > 0 ? 1 : 0;
