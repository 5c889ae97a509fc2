const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Escapes control characters, so that users' text cannot move the cursor or forge a line. Safe on JSON too. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Users' text for a message: quoted, escaped and short. */
export const quoted = (text: string): string =>
  printable(JSON.stringify(text.length > 80 ? `${text.slice(0, 80)}…` : text));

const grouping = new Intl.NumberFormat('en-US', { maximumFractionDigits: 0 });

export const whole = (count: number): string => grouping.format(count);

export const counted = (count: number, noun: string): string => `${whole(count)} ${noun}${count === 1 ? '' : 's'}`;
