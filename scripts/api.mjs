// Writes a listing of each entry point's public API to api/, from the declarations in dist/.
// With --check it changes nothing, and fails if a listing is out of date. An export with no doc comment fails it either way.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { CompilerState, Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const { check } = parseArgs({ options: { check: { type: 'boolean' } } }).values;
const root = fileURLToPath(new URL('..', import.meta.url));
const committed = join(root, 'api');
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
const entryPoints = Object.entries(manifest.exports)
  .filter(([, target]) => target.types !== undefined)
  .map(([path, { types }]) => ({ name: join(manifest.name, path).replaceAll(/[\\/]/g, '-'), file: join(root, types) }));

function configure({ name, file }, folder) {
  const compilerOptions = { target: 'ES2023', lib: ['ESNext'], module: 'NodeNext', types: ['node'], strict: true };
  return ExtractorConfig.prepare({
    packageJsonFullPath: join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: file,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions: { ...compilerOptions, skipLibCheck: true }, files: [file] } },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: folder,
        reportTempFolder: folder,
        // A type that an export merely mentions binds us just as much.
        includeForgottenExports: true,
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: 'error' } },
        extractorMessageReporting: { default: { logLevel: 'none' } },
      },
    },
  });
}

function extract(folder) {
  const configs = entryPoints.map((entryPoint) => configure(entryPoint, folder));
  // One compilation serves every entry point.
  const compilerState = CompilerState.create(configs[0], {
    additionalEntryPoints: entryPoints.map(({ file }) => file),
  });
  const messageCallback = (message) => {
    message.handled = message.logLevel !== 'error';
  };
  return configs.every((config) => Extractor.invoke(config, { compilerState, messageCallback }).errorCount === 0);
}

const listings = (folder) =>
  JSON.stringify(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name), 'utf8')]));

/** The exports that the extractor has marked as having no doc comment. */
const undocumented = (folder) =>
  readdirSync(folder).flatMap((name) =>
    Array.from(
      readFileSync(join(folder, name), 'utf8').matchAll(/^\/\/ @.*\(undocumented\)\n(export [\w$ ]*[\w$])/gm),
      ([, declaration]) => `${name}: "${declaration}" has no doc comment.`,
    ),
  );

const fresh = mkdtempSync(join(tmpdir(), 'millrace-api-'));
try {
  mkdirSync(committed, { recursive: true });
  if (!extract(fresh)) process.exitCode = 1;
  else if (listings(fresh) === listings(committed)) console.log('api/ is up to date.');
  else if (check) {
    spawnSync('git', ['--no-pager', 'diff', '--no-index', committed, fresh], { stdio: 'inherit' });
    console.error('The public API differs from api/. If that is meant, run "npm run api" and commit the result.');
    process.exitCode = 1;
  } else {
    rmSync(committed, { recursive: true });
    cpSync(fresh, committed, { recursive: true });
    console.log('api/ was rewritten.');
  }
  for (const complaint of undocumented(fresh)) {
    console.error(complaint);
    process.exitCode = 1;
  }
} finally {
  rmSync(fresh, { recursive: true, force: true });
}
