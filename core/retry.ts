/** How often, and how patiently, a handler that throws is tried before its event becomes a dead letter. */
export interface RetryOptions {
  /** The first attempt included. 6 by default. */
  readonly attempts?: number | undefined;
  /** The pause after the first failure, which doubles after each. 200 by default. */
  readonly delayMs?: number | undefined;
  /** 30,000 by default, or `delayMs` if that is more. */
  readonly maxDelayMs?: number | undefined;
}

/** The same, with the defaults filled in. */
export interface RetrySettings {
  readonly attempts: number;
  readonly delayMs: number;
  readonly maxDelayMs: number;
}
