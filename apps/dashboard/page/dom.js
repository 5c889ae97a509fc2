// All that reaches the page goes through here, as text nodes and attributes. Nothing is ever parsed as markup.

const MAX_SHOWN_CHARACTERS = 20_000;

const nodesOf = (children) => children.flat(3).filter((child) => child !== false && child != null);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(name, value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? '' : value);
  }
  element.append(...nodesOf(children));
  return element;
}

/** `h('a.button', { href, click }, 'Text')`. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split('.');
  return fill(document.createElement(tag), { class: classes.join(' ') || false, ...attributes }, children);
}

export function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
}

/** Changes only what differs, so that a refresh keeps focus, selection and a click that is under way. Listeners stay too. */
export function update(parent, ...children) {
  const nodes = nodesOf(children).map((child) => (child instanceof Node ? child : new Text(child)));
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
  for (const [index, fresh] of nodes.entries()) {
    const old = parent.childNodes[index];
    if (old === undefined) parent.append(fresh);
    else if (old.isEqualNode(fresh)) continue;
    else if (old.nodeName !== fresh.nodeName || old instanceof Text) old.replaceWith(fresh);
    else {
      for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
      update(old, [...fresh.childNodes]);
    }
  }
}

export const queryOf = (values) =>
  new URLSearchParams(Object.entries(values).filter(([, value]) => value != null && value !== ''));

export const linkTo = (view, values) => `#${view}?${queryOf(values)}`;

export const grainLink = ({ type, key }) => h('a.name', { href: linkTo('grain', { type, key }) }, `${type}/${key}`);

export const streamLink = ({ provider, namespace, key }) =>
  h('a.name', { href: linkTo('tail', { provider, namespace, key }) }, `${namespace}/${key}`);

export const card = (title, note, ...children) =>
  h('section.card', { 'aria-label': title }, h('h2', {}, title, note && h('small', {}, note)), children);

export const pill = (text, tone = 'plain') => h(`span.pill.${tone}`, {}, text);
export const empty = (text) => h('p.empty', {}, text);
export const problem = (error) => h('p.problem', { role: 'alert' }, error.message);

/** A heading that starts with `>` is for a column of numbers. */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return empty(whenEmpty);
  const cell = (tag, content, index) => h(headings[index].startsWith('>') ? `${tag}.number` : tag, {}, content);
  const head = headings.map((heading, index) => cell('th', heading.replace('>', ''), index));
  const body = rows.map((row) =>
    h(
      'tr',
      {},
      row.map((content, index) => cell('td', content, index)),
    ),
  );
  return h('div.scroll', {}, h('table', {}, h('thead', {}, h('tr', {}, head)), h('tbody', {}, body)));
}

export function bar(share) {
  const width = `${Math.round(Math.min(1, share || 0) * 100)}%`;
  return svg('svg', { class: 'bar', 'aria-hidden': 'true' }, svg('rect', { width, height: '100%', rx: 3 }));
}

export function payload(value, indent = 0) {
  const text = JSON.stringify(value, null, indent) ?? 'undefined';
  const more = text.length - MAX_SHOWN_CHARACTERS;
  const rest = more > 0 && h('i', {}, ` … and ${more.toLocaleString('en')} more characters`);
  return h('pre', {}, text.slice(0, MAX_SHOWN_CHARACTERS), rest);
}

const short = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
export const amount = (value) => short.format(Math.round(value * 10) / 10);
export const counted = (count, noun) => `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;

export function duration(ms) {
  const units = [
    [86_400_000, 'd'],
    [3_600_000, 'h'],
    [60_000, 'min'],
    [1000, 's'],
  ];
  const [size, unit] = units.find(([each]) => ms >= each) ?? [1, 'ms'];
  return `${amount(ms / size)} ${unit}`;
}

export function time(at) {
  const date = new Date(at);
  const today = date.toDateString() === new Date().toDateString();
  const text = today
    ? date.toLocaleTimeString('en-GB')
    : date.toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'medium' });
  return h('time', { title: date.toJSON() }, text);
}
