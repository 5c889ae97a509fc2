import { execFile, spawn } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

const VERSION = '4.1.2';
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'millrace');

const dependency = (group, artifact, version) =>
  `<dependency><groupId>${group}</groupId><artifactId>${artifact}</artifactId><version>${version}</version></dependency>`;

const POM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>millrace</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    ${dependency('org.apache.kafka', 'kafka_2.13', VERSION)}
    ${dependency('org.apache.kafka', 'kafka-tools', VERSION)}
    ${dependency('org.slf4j', 'slf4j-simple', '1.7.36')}
  </dependencies>
</project>`;

/** The folder of Kafka's jars, which Maven fetches on first use. */
async function installKafka() {
  const libs = join(CACHE, `kafka-${VERSION}`);
  if (existsSync(libs)) return libs;
  mkdirSync(CACHE, { recursive: true });
  const work = mkdtempSync(join(CACHE, 'kafka-install-'));
  try {
    writeFileSync(join(work, 'pom.xml'), POM);
    // Each installer has a repository of its own, because Maven does not lock a shared one.
    const args = ['-q', '-B', 'dependency:copy-dependencies', '-DoutputDirectory=libs', '-Dmaven.repo.local=m2'];
    await promisify(execFile)('mvn', args, { cwd: work });
    renameSync(join(work, 'libs'), libs);
  } catch (cause) {
    // The rename is atomic, so a folder that exists now is another installer's finished work.
    if (!existsSync(libs)) {
      const advice = 'Install Java 17 and Maven, which the Kafka tests need for the broker and its console tools.';
      throw new Error(`Kafka ${VERSION} could not be installed. ${advice}\n${cause.message}\n${cause.stdout ?? ''}`);
    }
  } finally {
    rmSync(work, { recursive: true, force: true });
  }
  return libs;
}

let installing = null;

/** Starts one of Kafka's main classes. It is killed if this process exits first. */
export async function spawnJava(mainClass, args, stdio, flags = []) {
  installing ??= installKafka();
  const common = ['-Xmx768m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData'];
  const child = spawn('java', [...common, ...flags, '-cp', join(await installing, '*'), mainClass, ...args], { stdio });
  const kill = () => child.kill('SIGKILL');
  process.on('exit', kill);
  const exited = new Promise((resolve) => {
    child.on('error', (error) => resolve(error.message)).on('close', (code, signal) => resolve(code ?? signal));
  }).finally(() => process.off('exit', kill));
  return { child, exited };
}

/** Runs one of Kafka's main classes to its end, and gives what it printed. */
export async function runJava(mainClass, args, input = '') {
  const { child, exited } = await spawnJava(mainClass, args, 'pipe', ['-Dorg.slf4j.simpleLogger.defaultLogLevel=warn']);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  // A tool that stops reading has failed, and its exit code says so.
  child.stdin.on('error', () => {}).end(input);
  const status = await exited;
  if (status !== 0) throw new Error(`${mainClass} ended with ${status}:\n${output.stderr}${output.stdout}`);
  return output.stdout;
}
