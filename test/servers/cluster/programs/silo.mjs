// One silo of a cluster, on default settings, which its parent drives over IPC.
import { simpleStreams, startSilo } from 'millrace';
import { buildBackend } from '../../../contracts/programs/backend.mjs';
import { grainsOf } from './grains.mjs';

const { name, backend, cluster, lacks = [] } = JSON.parse(process.argv[2]);
const tell = (message) => process.connected && process.send(message, () => {});
const logAt = (level) => (fields, message) => tell({ note: { level, message, fields } });
const armed = new Set();
let filtered = 0;

function reportingRefusals(store) {
  const write = store.write.bind(store);
  store.write = async (writes) => {
    const applied = await write(writes);
    for (const [index, { key }] of writes.entries()) if (!applied[index]) tell({ note: { refused: key } });
    return applied;
  };
  return store;
}

function mortal(provider) {
  const createLog = (context) => {
    const log = provider.createLog(context);
    const append = log.append.bind(log);
    log.append = (...args) => {
      if (armed.has('die before appending')) process.kill(process.pid, 'SIGKILL');
      return append(...args);
    };
    return log;
  };
  return { ...provider, createLog };
}

function midHandler() {
  if (!armed.delete('freeze in a handler')) return;
  tell({ note: { freezing: true } });
  process.kill(process.pid, 'SIGSTOP');
}

async function start() {
  const { store, provider } = await buildBackend(backend);
  return startSilo({
    grains: grainsOf(name, midHandler).filter(({ type }) => !lacks.includes(type)),
    store: reportingRefusals(store),
    providers: { default: mortal(provider), ...(!lacks.includes('simple') && { simple: simpleStreams() }) },
    filters: { counted: { shouldDeliver: () => ++filtered > 0 } },
    logger: { info: logAt('info'), warn: logAt('warn'), error: logAt('error') },
    cluster,
  });
}

const starting = start();
const commands = {
  start: () => {},
  arm: (_, trap) => void armed.add(trap),
  stall: (_, ms) => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms),
  filtered: () => filtered,
  call: (silo, type, key, method, ...args) => silo.grain(type, key)[method](...args),
  drain: (silo) => silo.drain(),
  status: (silo) => silo.status(),
  letters: (silo) => silo.deadLetters.list(),
};

process.on('message', ({ id, command, args }) =>
  starting
    .then((silo) => commands[command](silo, ...args))
    .then(
      (result) => tell({ id, result }),
      ({ code, message }) => tell({ id, error: { code, message } }),
    ),
);
starting.catch(() => {});
// Nothing calls process.exit, so the exit code also shows that a stopped silo leaves nothing running.
process.once('SIGTERM', async () => {
  await (await starting).stop();
  process.removeAllListeners('disconnect').disconnect();
});
process.once('disconnect', () => process.kill(process.pid, 'SIGKILL'));
