// Node 20 cannot run TypeScript, so the programs under test/ load it the way that the tests are loaded.
import { fileURLToPath } from 'node:url';
import { createViteServer } from 'vitest/node';

/** Vitest gives a CommonJS source file its `module` and `require`, and Vite alone does not. */
const commonJs = {
  name: 'common-js',
  enforce: 'post',
  transform(code, id) {
    if (!id.endsWith('.cts')) return undefined;
    const scope = `const module = { filename: ${JSON.stringify(id)} }, require = createRequire(module.filename);`;
    return `import { createRequire } from 'node:module'; ${scope} ${code}\nexport default module.exports;`;
  },
};

/** Gives a function that imports a file by its path from the project's root. In it, 'millrace' is the source. */
export async function sourceLoader() {
  const vite = await createViteServer({
    root: fileURLToPath(new URL('../..', import.meta.url)),
    configFile: fileURLToPath(new URL('../../vitest.config.ts', import.meta.url)),
    plugins: [commonJs],
    server: { middlewareMode: true, ws: false, watch: null },
    optimizeDeps: { noDiscovery: true },
    logLevel: 'warn',
  });
  return (path) => vite.ssrLoadModule(path);
}
