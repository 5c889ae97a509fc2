// Tells which turn the calling code stems from. On Node 20 that slows every promise in the process, so it is on only
// while something needs it: a grain whose turns overlap, or an activation in which a turn has thrown.
import { AsyncLocalStorage } from 'node:async_hooks';

const storage = new AsyncLocalStorage<object | undefined>();
let users = 0;
let periods = 0;
let keptOn = false;

/** Numbers the stretch of time for which all turns have been tracked without a break. It is 0 while they are not. */
export const trackingPeriod = (): number => (users === 0 ? 0 : periods);

/** Turns that start from now on are tracked, until the function that this gives is called. */
export function startTracking(): () => void {
  if (users++ === 0) periods++;
  return () => {
    if (--users === 0 && !keptOn) storage.disable();
  };
}

/** The period of a turn that is tracked whether or not others are, because its grain's turns can overlap. */
export const ALWAYS = -1;

export function keepTracking(): void {
  keptOn = true;
}

/** Whether all the code of a turn that started in this period still bears its identity. */
export const isUnbroken = (period: number): boolean => period === ALWAYS || (period > 0 && period === trackingPeriod());

/** Runs `code`, and all that follows from it, under an identity. Tracking must be on. */
export const runAs = <T>(identity: object | undefined, code: () => T): T => storage.run(identity, code);

export const currentIdentity = (): object | undefined => (users > 0 || keptOn ? storage.getStore() : undefined);
