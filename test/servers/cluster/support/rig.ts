import { setTimeout as delay } from 'node:timers/promises';
import { connect } from 'millrace';
import { SECRET, SiloProcess } from './silo-process.ts';

const PATIENCE_MS = 90_000;

export const range = (count) => Array.from({ length: count }, (_, index) => index);

/** Waits until `unmet()` gives an empty list. The limit only turns a hang into an error that says what is missing. */
export async function waitFor(what, unmet) {
  const deadline = delay(PATIENCE_MS, 'expired', { ref: false });
  for (let missing = ['no answer']; ; await delay(25)) {
    const answer = await Promise.race([deadline, unmet()]);
    if (answer === 'expired') throw new Error(`Gave up waiting for ${what}: ${missing.slice(0, 10).join(', ')}`);
    if (answer.length === 0) return;
    missing = answer;
  }
}

/** Three silo processes on one backend, none of them started yet. */
export async function createRig(backend) {
  const silos = await Promise.all(['a', 'b', 'c'].map((name) => SiloProcess.create(name, backend)));
  const clientOptions = { seeds: silos.map(({ links }) => links.peers.address), secret: SECRET };
  const running = () => silos.filter((silo) => silo.running);
  const clients = [];

  /** Waits until each of these silos sees just these as the members. */
  function formed(members = running()) {
    const wanted = String(members.map(({ name }) => name).sort());
    const look = async (silo) => {
      const seen = String(await silo.members().catch((error) => error.message));
      return seen === wanted ? [] : `${silo.name} sees ${seen}`;
    };
    return waitFor(`a cluster of ${wanted}`, async () => (await Promise.all(members.map(look))).flat());
  }

  return {
    silos,
    clientOptions,
    running,
    formed,
    async start(count = silos.length) {
      await Promise.all(silos.slice(0, count).map((silo) => silo.start()));
      await formed();
    },
    async connect() {
      clients.push(await connect(clientOptions));
      return clients.at(-1);
    },
    /** What the silos have logged, in order of time. */
    log() {
      const lines = silos.flatMap(({ name, notes }) => notes.map((note) => ({ name, ...note })));
      return lines
        .filter(({ message }) => message !== undefined)
        .sort((left, right) => left.at - right.at)
        .map(({ at, name, message, fields = {} }) => {
          return `${new Date(at).toISOString().slice(11, 23)} ${name} ${message} ${JSON.stringify(fields)}`;
        });
    },
    async close() {
      await Promise.all(silos.map((silo) => silo.close()));
      await Promise.all(clients.map((client) => client.close()));
    },
  };
}
