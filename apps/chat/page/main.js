import * as assistant from './assistant.js';
import { keyOf, Link } from './link.js';
import { recall, remember } from './storage.js';
import * as view from './view.js';

const { byId } = view;

const FIRST_ROOM = 'general';
const MAX_ROOMS = 12;
const MAX_TEXT_LENGTH = 2000;
const MAX_WAITING = 100;
const TYPING_EVERY_MS = 2500;
const NOBODY = { count: 0, users: [], typingCount: 0, typing: [] };
const RESET_NOTICES = {
  expired: 'You were away for longer than history is kept, so you may have missed messages. These are the latest.',
  invalid: 'The server does not know where you left off, so you may have missed messages. These are the latest.',
};

const draft = byId('text');
/** Each tab has a name of its own, so that one browser can be two users. */
let name = recall('sessionStorage', 'name', '');
let link;
let newestMention = 0;
let typedAt = 0;

function roomInUrl() {
  try {
    return decodeURIComponent(location.hash.slice(1)) || FIRST_ROOM;
  } catch {
    return FIRST_ROOM;
  }
}

function showWelcome(problem = '') {
  link?.close();
  link = undefined;
  byId('chat').hidden = true;
  byId('welcome').hidden = false;
  byId('name').value = name;
  byId('first-room').value = roomInUrl();
  byId('join-problem').textContent = problem;
  byId('name').focus();
}

function showSide(isOpen) {
  byId('chat').classList.toggle('side-open', isOpen);
  byId('show-side').ariaExpanded = String(isOpen);
}

function markRead() {
  if (byId('inbox').open) link.tell({ type: 'read', through: newestMention });
}

const handlers = {
  ...assistant.handlers,
  joined({ room }) {
    const known = recall('localStorage', 'rooms', [FIRST_ROOM]);
    const rooms = known.includes(room) ? known : [...known, room].slice(-MAX_ROOMS);
    remember('localStorage', 'rooms', rooms);
    remember('sessionStorage', 'name', name);
    view.showRooms(rooms, room);
    byId('status').textContent = '';
    assistant.onJoined();
  },
  offline(reason) {
    byId('status').textContent = `${reason || 'The connection is lost.'} Reconnecting…`;
    view.showPresence(NOBODY, name);
    assistant.onOffline();
  },
  inbox(inbox) {
    newestMention = inbox.mentions[0]?.number ?? 0;
    view.showInbox(inbox);
    if (inbox.unread > 0) markRead();
  },
  refused(text, reason) {
    draft.value = [text, draft.value].filter((part) => part !== '').join('\n');
    byId('compose-problem').textContent = `Not sent. ${reason}`;
  },
  turnedAway: showWelcome,
  reset: ({ reason }) => view.clearMessages(RESET_NOTICES[reason]),
  messages: ({ messages }) => view.showMessages(messages, name),
  presence: (presence) => view.showPresence(presence, name),
  outbox: (outbox, reason) => view.showPending(outbox, name, reason),
};

function enter() {
  const room = roomInUrl();
  link?.close();
  byId('welcome').hidden = true;
  byId('chat').hidden = false;
  byId('room').textContent = `# ${keyOf(room)}`;
  byId('me').textContent = name;
  byId('status').textContent = 'Connecting…';
  document.title = `# ${keyOf(room)} · Millrace chat`;
  showSide(false);
  view.clearMessages();
  view.showPresence(NOBODY, name);
  link = new Link(name, room, handlers);
  assistant.attach(name, link);
  // On a phone, focus would bring up the keyboard over the history.
  if (matchMedia('(pointer: fine)').matches) draft.focus();
}

function goTo(room) {
  history.pushState(null, '', view.roomHref(room.trim().replace(/^#\s*/, '').replace(/\s+/g, '-').toWellFormed()));
  enter();
}

function onSubmit(id, handler) {
  byId(id).addEventListener('submit', (event) => {
    event.preventDefault();
    handler();
  });
}

function problemWith(text) {
  const { length } = [...text];
  if (length > MAX_TEXT_LENGTH) return `A message may have at most 2,000 characters, and this one has ${length}.`;
  return link.waiting >= MAX_WAITING ? `${MAX_WAITING} messages are already waiting to be sent.` : '';
}

onSubmit('join', () => {
  name = byId('name').value.trim().replace(/^@/, '').replace(/\s+/g, '_');
  goTo(byId('first-room').value);
});

onSubmit('switch', () => {
  goTo(byId('other-room').value);
  byId('other-room').value = '';
});

onSubmit('compose', () => {
  const text = draft.value.trim();
  const problem = problemWith(text);
  byId('compose-problem').textContent = problem;
  draft.focus();
  if (text === '' || problem !== '') return;
  draft.value = '';
  typedAt = 0;
  link.say(text);
  view.scrollToEnd();
});

for (const field of [draft, byId('question')]) {
  field.addEventListener('keydown', (event) => {
    if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    field.form.requestSubmit();
  });
}

draft.addEventListener('input', () => {
  const active = draft.value !== '';
  if (active && Date.now() - typedAt < TYPING_EVERY_MS) return;
  typedAt = active ? Date.now() : 0;
  link.tell({ type: 'typing', active });
});

byId('show-side').addEventListener('click', () => showSide(byId('show-side').ariaExpanded !== 'true'));
byId('rooms').addEventListener('click', () => showSide(false));
byId('rename').addEventListener('click', () => showWelcome());
byId('show-inbox').addEventListener('click', () => {
  byId('inbox').showModal();
  markRead();
});
byId('inbox').addEventListener('click', ({ target }) => {
  if (target.closest('a, button')) byId('inbox').close();
});
addEventListener('hashchange', () => (link === undefined ? showWelcome() : enter()));

if (name === '') showWelcome();
else enter();
