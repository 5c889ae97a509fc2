import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { kafkaStreams } from 'millrace/kafka';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { entry, textOf } from '../../contracts/log.ts';
import { freePort } from '../../support/scratch.ts';
import { startKafka } from '../support/kafka.ts';
import { nextEntries, openLog, useKafka } from './support.ts';

const PASSWORD = 'open-sesame';
const SESSION_MS = 2000;
const login = (mechanism, password = PASSWORD) => ({ mechanism, username: 'silo', password });
const failureOf = (brokers, options) => openLog(brokers, options).then(expect.unreachable, (error) => error);

describe('a listener with TLS and SASL', () => {
  const dir = mkdtempSync(join(tmpdir(), 'millrace-tls-'));
  afterAll(() => rmSync(dir, { recursive: true, force: true }));

  const server = useKafka(async () => {
    const request = 'req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -days 2 -subj /CN=broker';
    execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], {
      cwd: dir,
      stdio: 'pipe',
    });
    const [key, ca] = ['key.pem', 'cert.pem'].map((name) => readFileSync(join(dir, name), 'utf8'));
    writeFileSync(join(dir, 'keystore.pem'), key + ca);
    const port = await freePort();
    const module = (mechanism, name, settings = '') => ({
      [`listener.name.sasl_ssl.${mechanism}.sasl.jaas.config`]: `org.apache.kafka.common.security.${name} required ${settings};`,
    });
    const started = await startKafka({
      listeners: { SASL_SSL: port },
      formatArgs: ['256', '512'].flatMap((bits) => [
        '--add-scram',
        `SCRAM-SHA-${bits}=[name=silo,password=${PASSWORD}]`,
      ]),
      properties: {
        'ssl.keystore.type': 'PEM',
        'ssl.keystore.location': join(dir, 'keystore.pem'),
        'sasl.enabled.mechanisms': 'PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER',
        'connections.max.reauth.ms': SESSION_MS,
        ...module('plain', 'plain.PlainLoginModule', `user_silo="${PASSWORD}"`),
        ...module('scram-sha-256', 'scram.ScramLoginModule'),
        ...module('scram-sha-512', 'scram.ScramLoginModule'),
        ...module('oauthbearer', 'oauthbearer.OAuthBearerLoginModule', 'unsecuredLoginStringClaim_sub="broker"'),
      },
    });
    return { ...started, brokers: [`127.0.0.1:${port}`], ssl: { ca } };
  });

  async function oauthBearerProvider(lifeSeconds = 600) {
    const now = Math.floor(Date.now() / 1000);
    const parts = [{ alg: 'none' }, { sub: 'silo', iat: now - 900, exp: now + lifeSeconds }];
    return { value: `${parts.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')}.` };
  }

  test.each([
    login('plain'),
    login('scram-sha-256'),
    login('scram-sha-512'),
    { mechanism: 'oauthbearer', oauthBearerProvider },
  ])('carries events with $mechanism', async (sasl) => {
    const { log } = await openLog(server.brokers, { ssl: server.ssl, sasl: Object.freeze(sasl) });
    const waiting = nextEntries(log, 0, 0);
    await log.append(0, [entry('k', 'secret')]);
    expect((await waiting).map(textOf)).toEqual(['secret']);
  });

  test.each(['plain', 'scram-sha-512'])('refuses a wrong %s password, which the error hides', async (mechanism) => {
    const error = await failureOf(server.brokers, { ssl: server.ssl, sasl: login(mechanism, 'wrong-guess') });
    expect(error.message).toMatch(new RegExp(`^LOG_UNAVAILABLE.*${server.brokers[0]}.*authentication failed`));
    expect(inspect(error, { depth: null })).not.toContain('wrong-guess');
  });

  test.each([
    ['has expired', () => oauthBearerProvider(-600), /the token from oauthBearerProvider expired at 2.*invalid_token/],
    ['is refused', async () => ({ value: PASSWORD }), /the broker refused the token/],
    ['cannot be had', () => Promise.reject(new Error('no issuer')), /oauthBearerProvider failed: no issuer/],
    ['never comes', () => new Promise(() => {}), /oauthBearerProvider gave no token within 2000 ms/],
    ['is no token', async () => PASSWORD, /must resolve to \{ value \}/],
  ])('says so when a token %s', async (_what, provider, words) => {
    const sasl = { mechanism: 'oauthbearer', oauthBearerProvider: provider };
    const error = await failureOf(server.brokers, { ssl: server.ssl, sasl, connectTimeoutMs: 2000 });
    expect(error.message).toMatch(words);
    expect(inspect(error, { depth: null })).not.toContain(PASSWORD);
  });

  test('works again once tokens are current again', async () => {
    let lifeSeconds = 600;
    const sasl = { mechanism: 'oauthbearer', oauthBearerProvider: () => oauthBearerProvider(lifeSeconds) };
    const { log } = await openLog(server.brokers, { ssl: server.ssl, sasl });
    lifeSeconds = -600;
    await expect(log.append(0, [entry('k')])).rejects.toThrow(/LOG_UNAVAILABLE.*expired/);
    lifeSeconds = 600;
    expect(await log.append(0, [entry('k')])).toEqual([0]);
  });

  test('signs in again when a session runs out', async () => {
    let signIns = 0;
    const counting = () => {
      signIns++;
      return oauthBearerProvider();
    };
    const sasl = { mechanism: 'oauthbearer', oauthBearerProvider: counting };
    const { log } = await openLog(server.brokers, { ssl: server.ssl, sasl });
    await log.append(0, [entry('k')]);
    const [before, until] = [signIns, Date.now() + SESSION_MS];
    for (let next = 1; Date.now() <= until; next++) expect(await log.append(0, [entry('k')])).toEqual([next]);
    expect(signIns).toBeGreaterThan(before);
  });

  test('is not trusted without its certificate', async () => {
    const error = await failureOf(server.brokers, { ssl: true, sasl: login('plain') });
    expect(error.message).toMatch(/^LOG_UNAVAILABLE.*self.signed certificate/);
  });

  test('prompts a hint when ssl or sasl is left out', async () => {
    for (const options of [{}, { ssl: server.ssl }]) {
      expect((await failureOf(server.brokers, options)).message).toMatch(/^LOG_UNAVAILABLE.*ssl and sasl options/);
    }
  });

  test('is found through a list that begins with a dead broker', async () => {
    const brokers = [`127.0.0.1:${await freePort()}`, ...server.brokers];
    const { log } = await openLog(brokers, { ssl: server.ssl, sasl: login('plain') });
    expect(await log.append(0, [entry('k')])).toEqual([0]);
  });
});

describe('a start with no server', () => {
  test('names each broker and hides the credentials', async () => {
    const brokers = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
    const error = await failureOf(brokers, { sasl: login('plain') });
    expect(error.code).toBe('LOG_UNAVAILABLE');
    for (const broker of brokers) expect(error.message).toContain(`ECONNREFUSED ${broker}`);
    expect(inspect(error, { depth: null })).not.toContain(PASSWORD);
  });

  test('names a port that answers in another protocol', async () => {
    const other = createServer((socket) =>
      socket.on('error', () => {}).once('data', () => socket.write(Buffer.alloc(4))),
    );
    await new Promise((resolve) => other.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => other.close());
    const broker = `127.0.0.1:${other.address().port}`;
    expect((await failureOf([broker], {})).message).toContain(`${broker} does not speak Kafka's protocol`);
  });

  test('gives up on a port that accepts and never answers', async () => {
    const silent = createServer((socket) => socket.resume());
    await new Promise((resolve) => silent.listen(0, '127.0.0.1', resolve));
    onTestFinished(() => silent.close());
    const broker = `127.0.0.1:${silent.address().port}`;
    expect((await failureOf([broker], { connectTimeoutMs: 200 })).message).toContain(
      `${broker} did not answer within 200 ms`,
    );
  });
});

test.each([
  [{ brokers: [] }, 'brokers must be a non-empty array'],
  [{ brokers: [`silo:${PASSWORD}@127.0.0.1:9092`] }, 'brokers[0] must be one "host:port"'],
  [{ brokers: ['127.0.0.1:99999'] }, 'brokers[0] must be one "host:port"'],
  [{ topic: 'a b' }, 'topic must be'],
  [{ topic: undefined }, 'topic is required'],
  [{ namespace: 'my orders' }, 'namespace must be 1 to 200'],
  [{ namespace: 'orders.*' }, 'not a pattern'],
  [{ keyField: 'id' }, 'set namespace too'],
  [{ namespace: 'ns', keyField: 'id', keyHeader: 'id' }, 'not both'],
  [{ compression: 'brotli' }, "compression must be 'none' or"],
  [{ sasl: { mechanism: 'plain', password: PASSWORD } }, 'sasl.username is required'],
  [{ partition: 3 }, 'Did you mean "partitions"?'],
])('options are refused by name: %j', (options, words) => {
  const create = () => kafkaStreams({ brokers: ['127.0.0.1:9092'], topic: 'events', ...options });
  expect(create).toThrow(words);
  expect(create).not.toThrow(PASSWORD);
});
