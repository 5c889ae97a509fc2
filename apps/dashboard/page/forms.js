import { h, linkTo } from './dom.js';

export function field(label, name, values, { choices = [], ...attributes } = {}) {
  const list = choices.length > 0 && `choices-${name}`;
  const plain = { autocomplete: 'off', autocapitalize: 'off', spellcheck: 'false' };
  const options = [...new Set(choices)].map((value) => h('option', { value }));
  return [
    h('label', {}, h('span', {}, label), h('input', { name, list, value: values[name], ...plain, ...attributes })),
    list && h('datalist', { id: list }, options),
  ];
}

export function choice(label, name, values, options) {
  const each = options.map(([value, text]) => h('option', { value, selected: value === values[name] }, text));
  return h('label', {}, h('span', {}, label), h('select', { name, 'aria-label': label }, each));
}

export const grainFields = (values, { status }) => [
  field('Grain type', 'type', values, { required: true, choices: Object.keys(status.types) }),
  field('Grain key', 'key', values, { required: true }),
];

export function streamFields(values, { status, feeds }) {
  const providers = ['default', ...Object.keys(status.providers), ...feeds.map(({ provider }) => provider)];
  return [
    field('Provider', 'provider', values, { placeholder: 'default', choices: providers }),
    field('Namespace', 'namespace', values, { required: true, choices: feeds.map(({ namespace }) => namespace) }),
  ];
}

/** Its values go into the address, so that every view can be bookmarked, and the back button works. */
export function form(view, action, ...fields) {
  const submit = (event) => {
    event.preventDefault();
    const before = location.href;
    location.hash = linkTo(view, Object.fromEntries(new FormData(event.target)));
    if (location.href === before) dispatchEvent(new Event('hashchange'));
  };
  return h('form.card', { submit }, fields, h('button.primary', {}, action));
}
