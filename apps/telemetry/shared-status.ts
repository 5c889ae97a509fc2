import type { Silo, SiloStatus } from 'millrace';

const asking = new WeakMap<Silo, Promise<SiloStatus>>();

/** A status asks the store and every log, so probes and scrapes that overlap share one. */
export function sharedStatus(silo: Silo): Promise<SiloStatus> {
  const status = asking.get(silo) ?? silo.status().finally(() => asking.delete(silo));
  asking.set(silo, status);
  return status;
}
