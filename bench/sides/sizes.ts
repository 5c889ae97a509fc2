/** What both sides of a row must agree on. */
export const CALLS_IN_FLIGHT = 100;
export const EVENTS_IN_FLIGHT = 5000;
export const BATCH_EVENTS = 100;
