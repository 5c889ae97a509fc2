// The assistant's dialog. Its replies, like users' words, reach the page as text nodes.
import { byId, element, messageOf } from './view.js';

const MAX_QUESTION_LENGTH = 2000;
const MAX_SHOWN_EXCHANGES = 20;
const NEAR_END_PX = 60;
const ENDINGS = {
  done: '',
  stopped: 'Stopped',
  cut: 'Cut short at its limit',
  failed: 'Could not reply',
  unfinished: 'Not finished',
};

const [dialog, list, draft] = ['assistant', 'exchanges', 'question'].map(byId);
let name = '';
/** Sends a frame, and gives false if there is no connection. */
let tell = () => false;
/** The exchange whose reply is arriving. */
let current;

function exchangeOf(question, answer, status) {
  const hint = element('span', { className: 'hint' }, status);
  const [asked, reply] = [
    messageOf({ user: name, text: question }),
    messageOf({ user: 'Assistant', text: answer }, hint),
  ];
  asked.classList.add('mine');
  reply.classList.add('answer');
  return { question, hint, text: reply.querySelector('.text'), node: element('div', {}, asked, reply) };
}

function setCurrent(exchange) {
  current = exchange;
  const isReplying = exchange !== undefined;
  byId('ask').hidden = isReplying;
  byId('stop').hidden = !isReplying;
  byId('forget').disabled = isReplying;
  // A screen reader then reads the reply whole, instead of word by word.
  list.ariaBusy = String(isReplying);
}

function showProblem(text) {
  byId('ask-problem').textContent = text;
}

function request(frame) {
  const isSent = tell(frame);
  showProblem(isSent ? '' : 'The connection is lost. Try again in a moment.');
  return isSent;
}

function end(ending) {
  if (current !== undefined) current.hint.textContent = ENDINGS[ending];
  setCurrent(undefined);
}

/** Starts afresh on a new link, which may be another user's. */
export function attach(user, link) {
  name = user;
  tell = (frame) => link.tell(frame);
  setCurrent(undefined);
  list.replaceChildren();
}

export function onJoined() {
  if (dialog.open) request({ type: 'recall' });
}

/** The server stops a reply whose socket has closed. */
export const onOffline = () => end('unfinished');

export const handlers = {
  conversation({ exchanges }) {
    const nodes = exchanges.map(({ question, answer, ending }) => exchangeOf(question, answer, ENDINGS[ending]).node);
    if (current !== undefined) {
      const last = exchanges.at(-1);
      if (last?.ending === 'unfinished' && last.question === current.question) nodes.pop();
      nodes.push(current.node);
    }
    list.replaceChildren(...nodes);
    list.scrollTop = list.scrollHeight;
  },
  reply({ text }) {
    const isFollowing = list.scrollHeight - list.scrollTop - list.clientHeight < NEAR_END_PX;
    current?.text.append(text);
    if (isFollowing) list.scrollTop = list.scrollHeight;
  },
  replied: ({ ending }) => end(ending),
  declined({ request, reason }) {
    showProblem(reason);
    if (request !== 'ask' || current === undefined) return;
    draft.value = [current.question, draft.value].filter((part) => part !== '').join('\n');
    current.node.remove();
    setCurrent(undefined);
  },
};

byId('ask-form').addEventListener('submit', (event) => {
  event.preventDefault();
  const text = draft.value.trim();
  const { length } = [...text];
  draft.focus();
  if (text === '') return;
  if (current !== undefined) showProblem('Wait for the reply, or stop it.');
  else if (length > MAX_QUESTION_LENGTH) {
    showProblem(`A question may have at most 2,000 characters, and this one has ${length}.`);
  } else if (request({ type: 'ask', text })) {
    draft.value = '';
    setCurrent(exchangeOf(text, '', 'Replying…'));
    list.append(current.node);
    if (list.childElementCount > MAX_SHOWN_EXCHANGES) list.firstChild.remove();
    list.scrollTop = list.scrollHeight;
  }
});

byId('stop').addEventListener('click', () => {
  request({ type: 'stop' });
  draft.focus();
});
byId('forget').addEventListener('click', () => request({ type: 'forget' }));
byId('close-assistant').addEventListener('click', () => dialog.close());
byId('show-assistant').addEventListener('click', () => {
  dialog.showModal();
  request({ type: 'recall' });
});
