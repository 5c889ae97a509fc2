import type { Beat } from '../core/membership/watch.ts';
import { close } from '../core/silo/lifecycle.ts';
import { assemblyOf, type Silo } from '../core/silo/silo.ts';
import { recordKeys } from '../core/storage/record-keys.ts';
import { type Records, UNCHANGED } from '../core/storage/records.ts';

/** Ends a silo as the death of its process would. Its way to the store has been cut, and `records` is another. */
export async function killSilo(silo: Silo, records: Records): Promise<void> {
  const assembly = assemblyOf(silo);
  const { id } = assembly.foundation.membership.assignment;
  // With its activation gone, a grain has no instance left to run a hook on.
  for (const host of assembly.kernel.residency.hosts()) host.dropActivation();
  assembly.foundation.lifetime.beginStopping();
  await close(assembly);
  // Nothing is left to stop, but this settles `silo.stopped`.
  await silo.stop({ signal: AbortSignal.abort() });
  // The others wait out a silence only to be sure that its lease is over. It is known to be dead, so it gets at once
  // the mark that they would give it, and they evict it in the usual way.
  await records.update<Beat>(recordKeys.silo(id), (beat) =>
    beat === undefined ? UNCHANGED : { ...beat, condemned: true },
  );
}
