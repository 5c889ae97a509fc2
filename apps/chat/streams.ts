import { defineStream, type Silo } from 'millrace';
import { ChatMessage } from './message.ts';

/** All that the chat needs of a silo. */
export type ChatHost = Pick<Silo, 'stream' | 'grain'>;

/** The name of the simple provider. */
export const LIVE = 'chat-live';

/** Who is in a room through one process. Each report replaces the one before, so a lost one does no lasting harm. */
export interface PresenceReport {
  readonly source: string;
  readonly users: readonly string[];
  readonly typing: readonly string[];
}

/** Keyed by room. */
export const Messages = defineStream('chat.messages', { schema: ChatMessage });

/** Keyed by room. */
export const PresenceReports = defineStream<PresenceReport>('chat.presence', { provider: LIVE });

/** Keyed by user. It only says that the inbox is worth reading again. */
export const InboxChanges = defineStream<null>('chat.inbox-changes', { provider: LIVE });
