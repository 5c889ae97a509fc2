// All that users wrote reaches the page as text nodes, never as markup.
import { keyOf } from './link.js';

const MAX_SHOWN_MESSAGES = 1000;
const NEAR_END_PX = 60;

export const byId = (id) => document.getElementById(id);
export const roomHref = (room) => `#${encodeURIComponent(room)}`;

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

const clock = new Intl.DateTimeFormat(undefined, { timeStyle: 'short' });
const calendar = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' });

function timeOf(time) {
  const date = new Date(time);
  const format = date.toDateString() === new Date().toDateString() ? clock : calendar;
  return element('time', { className: 'hint', dateTime: date.toISOString() }, format.format(date));
}

export function messageOf({ user, text }, ...details) {
  const heading = element('div', {}, element('bdi', { className: 'user' }, user), ' ', ...details);
  return element('div', { className: 'message' }, heading, element('p', { className: 'text', dir: 'auto' }, text));
}

const scroller = byId('scroller');
/** The view follows new messages unless the reader has scrolled back. */
let isFollowing = true;

function follow() {
  if (isFollowing) scroller.scrollTop = scroller.scrollHeight;
}

export function scrollToEnd() {
  isFollowing = true;
  follow();
}

scroller.addEventListener('scroll', () => {
  isFollowing = scroller.scrollHeight - scroller.scrollTop - scroller.clientHeight < NEAR_END_PX;
});
// A phone's keyboard, or a growing draft, makes the list shorter.
new ResizeObserver(follow).observe(scroller);

export function clearMessages(notice) {
  const notices = notice === undefined ? [] : [element('p', { className: 'notice' }, notice)];
  byId('messages').replaceChildren(...notices);
  scrollToEnd();
}

export function showMessages(messages, name) {
  const list = byId('messages');
  for (const message of messages) {
    const node = messageOf(message, timeOf(message.time));
    node.classList.toggle('mine', keyOf(message.user) === keyOf(name));
    node.classList.toggle('mentions-me', message.mentions.includes(keyOf(name)));
    list.append(node);
  }
  for (let extra = list.childElementCount - MAX_SHOWN_MESSAGES; extra > 0; extra--) list.firstChild.remove();
  follow();
}

export function showPending(outbox, user, reason) {
  const state = () => element('span', { className: 'hint' }, reason ? `${reason} Trying again…` : 'Sending…');
  byId('pending').replaceChildren(...outbox.map(({ text }) => messageOf({ user, text }, state())));
  follow();
}

export function showPresence({ count, users, typingCount, typing }, name) {
  const more = count > users.length ? [element('li', { className: 'hint' }, `and ${count - users.length} more`)] : [];
  byId('people').replaceChildren(...users.map((user) => element('li', {}, user)), ...more);
  byId('people-title').textContent = count === 0 ? 'Here now' : `Here now: ${count}`;

  const others = typing.filter((user) => keyOf(user) !== keyOf(name));
  const isCrowd = typingCount > typing.length || others.length > 3;
  const who = isCrowd ? 'Several people' : new Intl.ListFormat('en').format(others);
  byId('typing').textContent = others.length === 0 ? '' : `${who} ${others.length === 1 ? 'is' : 'are'} typing…`;
}

export function showRooms(rooms, current) {
  const link = (room) =>
    element('a', { href: roomHref(room), ariaCurrent: room === current ? 'page' : null }, `# ${room}`);
  byId('rooms').replaceChildren(...rooms.map((room) => element('li', {}, link(room))));
}

export function showInbox({ unread, mentions }) {
  Object.assign(byId('unread'), { hidden: unread === 0, textContent: unread });
  const link = ({ room }) => element('a', { className: 'room', href: roomHref(room) }, `# ${room}`);
  const nodes = mentions.map((mention) => messageOf(mention, link(mention), ' ', timeOf(mention.time)));
  const none = element('p', { className: 'hint' }, 'When someone writes @ and your name in any room, it shows here.');
  byId('mentions').replaceChildren(...(nodes.length > 0 ? nodes : [none]));
}
