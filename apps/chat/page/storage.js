// A browser may refuse storage, or run out of it. The chat then works all the same, and forgets at a reload.

/** `area` is 'localStorage' or 'sessionStorage'. */
export function recall(area, key, fallback) {
  try {
    return JSON.parse(window[area].getItem(`chat.${key}`)) ?? fallback;
  } catch {
    return fallback;
  }
}

export function remember(area, key, value) {
  try {
    window[area].setItem(`chat.${key}`, JSON.stringify(value));
  } catch {}
}
