/** The time that timers, reminders and idle collection go by. Timeouts and leases always go by real time. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number;
  /** Calls `action` once, `delayMs` from now, and gives a function that calls it off. */
  after(delayMs: number, action: () => void): () => void;
}
