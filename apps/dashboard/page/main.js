import { api, hasToken, poll, setToken } from './api.js';
import { h, problem, update } from './dom.js';
import { field } from './forms.js';
import { grain } from './grain.js';
import { letters } from './letters.js';
import { overview } from './overview.js';
import { tail } from './tail.js';
import { why } from './why.js';

const VIEWS = { overview, tail, grain, why, letters };
const main = document.querySelector('main');
const health = document.querySelector('#health');

/** What every view shares. It is kept fresh, and is empty until the silo has let us in. */
const silo = {};
let session = new AbortController();
let view = new AbortController();

function mount(...children) {
  main.replaceChildren(h('div.view', {}, children));
}

function showView() {
  view.abort();
  view = new AbortController();
  const [, asked, query] = location.hash.match(/^#(\w*)\??(.*)/) ?? [];
  const name = Object.hasOwn(VIEWS, asked) ? asked : 'overview';
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === `#${name}` ? 'page' : null;
  mount(VIEWS[name](Object.fromEntries(new URLSearchParams(query)), silo, view.signal));
}

function showHealth(text, tone, troubles) {
  Object.assign(health, { hidden: false, className: `pill ${tone}` });
  update(health, text);
  update(
    document.querySelector('#troubles'),
    troubles.map((trouble) => h('p.problem', {}, trouble)),
  );
}

function troublesOf({ storeError, providers, membership }) {
  return [
    storeError && `The store is failing: ${storeError}`,
    ...Object.entries(providers).map(([name, { error }]) => error && `The provider “${name}” is failing: ${error}`),
    membership === 'outside' && 'This silo has no place in its cluster.',
  ].filter(Boolean);
}

function signIn(error) {
  session.abort();
  view.abort();
  silo.status = undefined;
  showHealth('Signed out', 'plain', []);
  const submit = (event) => {
    event.preventDefault();
    setToken(event.target.elements.token.value.trim());
    start();
  };
  mount(
    h(
      'form.card.sign-in',
      { submit },
      h('h1', {}, 'Sign in'),
      h('p', {}, 'Give an administrator’s token. It is kept in this tab only.'),
      hasToken() && problem(error),
      field('Token', 'token', {}, { type: 'password', required: true, pattern: '\\s*[!-~]+\\s*' }),
      h('button.primary', {}, 'Sign in'),
    ),
  );
  main.querySelector('input').focus();
}

function start() {
  session.abort();
  session = new AbortController();
  const { signal } = session;
  silo.status = undefined;
  async function refresh() {
    const first = silo.status === undefined;
    const status = await api('status', { signal });
    Object.assign(silo, { status, feeds: await api('feeds', { signal }) });
    const troubles = troublesOf(status);
    if (troubles.length > 0) showHealth('Failing', 'bad', troubles);
    else if (status.membership === 'changing') showHealth('Moving shards', 'warn', []);
    else showHealth('Running', 'good', []);
    if (first) showView();
  }
  poll(2000, signal, refresh, (error) => {
    if (error.status === 401 || error.status === 403) signIn(error);
    else showHealth('Out of touch', 'bad', [`${error.message} What is shown may be old.`]);
  });
}

/** A link may bring the token in its fragment, which a browser sends to nobody. It leaves the address bar at once. */
function takeToken() {
  const [, token] = location.hash.match(/^#token=(.+)/) ?? [];
  if (token === undefined) return false;
  history.replaceState(null, '', location.pathname);
  setToken(new URLSearchParams(`token=${token.replaceAll('+', '%2B')}`).get('token').replace(/[^!-~]/g, ''));
  return true;
}

addEventListener('hashchange', () => {
  if (takeToken()) start();
  else if (silo.status !== undefined) showView();
});
takeToken();
start();
