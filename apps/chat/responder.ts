import { setTimeout as delay } from 'node:timers/promises';
import { defineService } from 'millrace';
import { counted } from '../shared/terminal.ts';

export interface Prompt {
  readonly user: string;
  readonly question: string;
  /** Oldest first. An answer that was stopped is as far as it got. */
  readonly earlier: readonly { readonly question: string; readonly answer: string }[];
}

/** Gives a reply piece by piece. `signal` aborts when no more of it is wanted. */
export type Respond = (prompt: Prompt, signal: AbortSignal) => AsyncIterable<string>;

export const Responder = defineService<Respond>('chat-responder');

const WORD_MS = 80;

/** Lets the assistant be tried with no model behind it. */
export const standIn: Respond = async function* ({ question, earlier }, signal) {
  const reply = [
    'I am a stand-in, not a language model: I only repeat you, slowly enough to be stopped.',
    `I remember ${counted(earlier.length, 'earlier question')} of yours.`,
    `You wrote: ${question}`,
  ];
  for (const word of reply.join(' ').split(/(?<=\s)(?=\S)/)) yield await delay(WORD_MS, word, { signal });
};
