import { messageOf } from '../../core/errors.ts';

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function secretsOf(url: string, malformed: boolean): string[] {
  const password = /^[^:]*:\/\/[^:]*:(.*)@/s.exec(url)?.[1] ?? '';
  const settings = [...url.matchAll(/[?&](?:\w*password|authMechanismProperties)=([^&]*)/gi)].map(([, value]) => value);
  const pieces = malformed ? password.split(/[:/?#[\]@,&=]/) : [];
  return [url, password, ...settings, ...pieces].flatMap((secret) => (secret ? [secret, decoded(secret)] : []));
}

/** A copy of a driver's error that is safe to log: its name, code and message, less the secrets in `url`. */
export function redact(error: unknown, url: string, { malformed = false } = {}): Error {
  const message = secretsOf(url, malformed).reduce((text, secret) => text.replaceAll(secret, '***'), messageOf(error));
  const { name = 'Error', code } = Object(error);
  return Object.assign(new Error(message), { name, code });
}
