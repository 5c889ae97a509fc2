const FIRST_PAUSE_MS = 100;
const MAX_PAUSE_MS = 1000;

/** Between half of `ms` and all of it, so that requests which were refused together do not come back together. */
export const jittered = (ms: number): number => ms * (0.5 + Math.random() / 2);

/** The pause after a request's nth failure. */
export const backoffMs = (failures: number): number =>
  jittered(Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (failures - 1)));

/** Past its targets Azure answers 503 ServerBusy or 500 OperationTimedOut, and a gateway before it may answer 429. */
export const isThrottling = (statusCode: number | undefined): boolean =>
  statusCode !== undefined && (statusCode >= 500 || statusCode === 429);
