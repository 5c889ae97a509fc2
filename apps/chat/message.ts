import { ArrayMaxSize, IsString, Matches, MaxLength, ValidateBy, validateSync } from 'class-validator';

export const MAX_TEXT_LENGTH = 2000;
const MAX_MENTIONS = 20;

// A name ends with no punctuation, so that the full stop after a mention is not part of it.
const NAME_SOURCE = String.raw`[\p{L}\p{N}_](?:[\p{L}\p{M}\p{N}_.-]{0,30}[\p{L}\p{M}\p{N}_])?`;
const NAME = new RegExp(`^${NAME_SOURCE}$`, 'u');
const MENTION = new RegExp(String.raw`(?<![\p{L}\p{N}_])@(${NAME_SOURCE})(?![.-]*[\p{L}\p{M}\p{N}_])`, 'gu');

export const NAME_RULE = 'must be 1 to 32 letters, digits or underscores, with dots or hyphens only between them';

/** Users and rooms are named by the same rule. */
export const isName = (text: string): boolean => NAME.test(text);

/** Names that differ only by case, or by how their accents are encoded, are one user or one room. */
export const keyOf = (name: string): string => name.toLowerCase().normalize();

export const mentionsIn = (text: string): string[] => [
  ...new Set(Array.from(text.matchAll(MENTION), ([, name]) => keyOf(name as string))),
];

/** What a room's stream holds. */
export class ChatMessage {
  /** Chosen by the sender, who uses it again to resend. */
  id!: string;
  user!: string;
  text!: string;
  /** The keys of the users whom the text mentions. */
  mentions!: string[];
}

const isPrintable = (text: unknown): boolean =>
  typeof text === 'string' && text.isWellFormed() && !/(?![\t\n\r])\p{Cc}/u.test(text);

const rules: Record<keyof ChatMessage, PropertyDecorator[]> = {
  id: [Matches(/^[\w-]{1,64}$/, { message: 'An id must be 1 to 64 letters, digits, hyphens or underscores.' })],
  user: [Matches(NAME, { message: `A name ${NAME_RULE}.` })],
  text: [
    Matches(/\S/, { message: 'A message needs some text.' }),
    MaxLength(MAX_TEXT_LENGTH, { message: 'A message may have at most 2,000 characters.' }),
    ValidateBy(
      { name: 'isPrintable', validator: { validate: isPrintable } },
      { message: 'A message may not hold control characters or broken Unicode.' },
    ),
  ],
  mentions: [
    ArrayMaxSize(MAX_MENTIONS, { message: `A message may mention at most ${MAX_MENTIONS} people.` }),
    IsString({ each: true }),
  ],
};

for (const [field, decorators] of Object.entries(rules)) {
  for (const decorate of decorators) decorate(ChatMessage.prototype, field);
}

function problemWith(message: ChatMessage): string | undefined {
  const [error] = validateSync(message, { stopAtFirstError: true });
  return error && Object.values(error.constraints ?? {}).join(' ');
}

/** The message that a user's frame stands for, or a sentence that says what is wrong with it. */
export function messageFrom(user: string, id: unknown, text: unknown): ChatMessage | string {
  const mentions = typeof text === 'string' ? mentionsIn(text) : [];
  const message = Object.assign(new ChatMessage(), { id, user, text, mentions });
  return problemWith(message) ?? message;
}

/** A question to the assistant follows the rules of a message's text. */
export const problemWithText = (text: unknown): string | undefined =>
  problemWith(Object.assign(new ChatMessage(), { id: 'any', user: 'any', text, mentions: [] }));
