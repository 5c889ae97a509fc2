import { queryOf } from './dom.js';

const STORAGE_KEY = 'millrace-token';

/** The token lives as long as the tab. It is sent in a header and never as a cookie, so no other site can use it. */
export const setToken = (token) => sessionStorage.setItem(STORAGE_KEY, token);
export const hasToken = () => sessionStorage.getItem(STORAGE_KEY) !== null;

async function request(path, { query = {}, method = 'GET', signal }) {
  const headers = hasToken() ? { authorization: `Bearer ${sessionStorage.getItem(STORAGE_KEY)}` } : {};
  const response = await fetch(`../admin/${path}?${queryOf(query)}`, { method, headers, signal }).catch((error) => {
    throw signal?.aborted ? error : new Error('The silo does not answer.');
  });
  if (response.ok) return response;
  const { detail = `The silo answered with status ${response.status}.` } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(detail), { status: response.status });
}

export async function api(path, options = {}) {
  const response = await request(path, options);
  return response.status === 204 ? undefined : response.json();
}

/** Resolves, once the route has accepted the request, to its Server-Sent Events, in batches as they come. */
export async function frames(path, options) {
  const reader = (await request(path, options)).body.pipeThrough(new TextDecoderStream()).getReader();
  return (async function* () {
    let rest = '';
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const parts = chunk.value.split('\n');
      parts[0] = rest + parts[0];
      rest = parts.pop();
      yield parts.filter((part) => part.startsWith('data:')).map((part) => JSON.parse(part.slice('data:'.length)));
    }
  })();
}

/** Runs `work` now and after each rest, one at a time, until `signal` aborts. A hidden tab asks nothing. */
export async function poll(restMs, signal, work, onError) {
  for (let first = true; !signal.aborted; first = false) {
    if (first || !document.hidden) await work().catch((error) => signal.aborted || onError(error));
    await new Promise((resolve) => setTimeout(resolve, restMs));
  }
}
