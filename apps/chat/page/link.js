import { recall, remember } from './storage.js';

const REFUSED = 4400;
const MAX_RETRY_MS = 5000;
/** The server sends a pulse every 15 seconds. */
const SILENCE_MS = 40_000;

// `crypto.randomUUID` is missing from a page that a phone has loaded over plain HTTP.
const newId = () => Array.from(crypto.getRandomValues(new Uint32Array(4)), (part) => part.toString(36)).join('-');

export const keyOf = (name) => name.toLowerCase().normalize();

/**
 * A connection to one room that mends itself. It resumes after the last message that it got, and sends each of the
 * user's messages, under one id, until the server has acknowledged it.
 */
export class Link {
  #name;
  #room;
  #on;
  #outboxKey;
  #outbox;
  #socket;
  #token;
  #failures = 0;
  /** One message is on its way at a time, so that one which has to be sent again is not overtaken. */
  #sending;
  #reconnectTimer;
  #resendTimer;

  /** `on` has a handler for each type of frame, and for `offline`, `outbox` and `turnedAway`. */
  constructor(name, room, on) {
    this.#name = name;
    this.#room = room;
    this.#on = on;
    this.#outboxKey = `outbox ${keyOf(name)} ${keyOf(room)}`;
    this.#outbox = recall('sessionStorage', this.#outboxKey, []);
    on.outbox(this.#outbox);
    this.#connect();
  }

  get waiting() {
    return this.#outbox.length;
  }

  say(text) {
    this.#setOutbox([...this.#outbox, { id: newId(), text }]);
  }

  /** For what is not worth sending again. Gives false if there is no connection. */
  tell(frame) {
    if (this.#socket?.readyState !== WebSocket.OPEN) return false;
    this.#socket.send(JSON.stringify(frame));
    return true;
  }

  close() {
    clearTimeout(this.#reconnectTimer);
    clearTimeout(this.#resendTimer);
    if (this.#socket === undefined) return;
    this.#socket.onmessage = null;
    this.#socket.onclose = null;
    this.#socket.close();
    this.#socket = undefined;
    this.#sending = undefined;
  }

  #connect() {
    const url = new URL('socket', location.href);
    url.protocol = location.protocol === 'https:' ? 'wss:' : 'ws:';
    url.search = new URLSearchParams({ name: this.#name, room: this.#room });
    if (this.#token !== undefined) url.searchParams.set('after', this.#token);
    this.#socket = new WebSocket(url);
    this.#socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    this.#socket.onclose = (event) => this.#lost(event);
    this.#expectFrames();
  }

  #expectFrames() {
    clearTimeout(this.#reconnectTimer);
    this.#reconnectTimer = setTimeout(() => this.#lost({}), SILENCE_MS);
  }

  #lost({ code, reason }) {
    this.close();
    if (code === REFUSED) return this.#on.turnedAway(reason);
    this.#on.offline(reason);
    // The spread keeps a restarted server from meeting all of its clients in one instant.
    const delayMs = Math.min(MAX_RETRY_MS, 250 * 2 ** this.#failures++) * (0.5 + Math.random() / 2);
    this.#reconnectTimer = setTimeout(() => this.#connect(), delayMs);
  }

  #receive(frame) {
    this.#expectFrames();
    if (frame.type === 'joined') this.#sendNext();
    // Presence comes only once the room has opened, so a server that cannot open it is not hammered.
    else if (frame.type === 'presence') this.#failures = 0;
    else if (frame.type === 'reset') this.#token = undefined;
    else if (frame.type === 'ack') this.#settle(frame.id);
    else if (frame.type === 'refused') return this.#refused(frame);
    else if (frame.type === 'messages') {
      this.#token = frame.messages.at(-1).token;
      // A message's own arrival is as good as its acknowledgement, and may come first.
      for (const { id, user } of frame.messages) if (keyOf(user) === keyOf(this.#name)) this.#settle(id);
    }
    this.#on[frame.type]?.(frame);
  }

  #refused({ id, reason, retryMs }) {
    if (id !== this.#sending?.id) return;
    if (retryMs === undefined) {
      this.#on.refused(this.#sending.text, reason);
      return this.#settle(id);
    }
    this.#on.outbox(this.#outbox, reason);
    this.#resendTimer = setTimeout(() => {
      this.#sending = undefined;
      this.#sendNext();
    }, retryMs);
  }

  #settle(id) {
    if (!this.#outbox.some((message) => message.id === id)) return;
    if (this.#sending?.id === id) {
      clearTimeout(this.#resendTimer);
      this.#sending = undefined;
    }
    this.#setOutbox(this.#outbox.filter((message) => message.id !== id));
  }

  #setOutbox(outbox) {
    this.#outbox = outbox;
    remember('sessionStorage', this.#outboxKey, outbox);
    this.#on.outbox(outbox);
    this.#sendNext();
  }

  #sendNext() {
    if (this.#sending !== undefined || this.#socket?.readyState !== WebSocket.OPEN) return;
    this.#sending = this.#outbox[0];
    if (this.#sending !== undefined) this.tell({ type: 'say', ...this.#sending });
  }
}
