// OAUTHBEARER. A broker refuses a token with a challenge that kafkajs takes for success, and then hangs up with no reason.
import { messageOf, quote } from '../../../core/errors.ts';
import { isObject } from '../../../core/options.ts';
import { driver, errorType, lastingError } from './driver.ts';

interface Exchange {
  saslAuthenticate(step: {
    request: object;
    response: { decode(bytes: Buffer): Buffer; parse(bytes: Buffer): string };
  }): Promise<string>;
}

/** The challenge follows its length. */
const response = { decode: (bytes: Buffer) => bytes, parse: (bytes: Buffer) => bytes.toString('utf8', 4) };

/** When a JSON Web Token ran out, if it is one and has. */
function expiryOf(token: string): Date | undefined {
  try {
    const expiry = new Date(1000 * JSON.parse(Buffer.from(token.split('.')[1] ?? '', 'base64url').toString()).exp);
    return expiry.getTime() <= Date.now() ? expiry : undefined;
  } catch {
    return undefined;
  }
}

/** The `sasl` option for kafkajs. `onWaiting` hears when the wait for `provider` begins and ends. */
export function tokenSasl(provider: () => Promise<unknown>, onWaiting: (isWaiting: boolean) => void): object {
  async function newToken(): Promise<{ value: string }> {
    let token: unknown;
    onWaiting(true);
    try {
      token = await provider();
    } catch (cause) {
      throw new Error(`oauthBearerProvider failed: ${messageOf(cause)}`, { cause });
    } finally {
      onWaiting(false);
    }
    if (isObject(token) && typeof token.value === 'string') return { ...token, value: token.value };
    throw lastingError('oauthBearerProvider must resolve to { value }, with the token as a string');
  }

  const authenticationProvider = ({ saslAuthenticate }: Exchange) => ({
    async authenticate(): Promise<void> {
      const token = await newToken();
      const request = await driver().tokenRequest({}, token);
      const refusal = await saslAuthenticate({ request, response }).catch((error: unknown) => {
        if (errorType(error) === undefined) throw error;
        return messageOf(error);
      });
      if (refusal === '') return;
      const expiry = expiryOf(token.value);
      const reason =
        expiry === undefined
          ? 'the broker refused the token from oauthBearerProvider'
          : `the token from oauthBearerProvider expired at ${expiry.toISOString()}`;
      const said = quote(refusal.replaceAll(token.value, '<token>'));
      throw lastingError(`SASL OAUTHBEARER authentication failed: ${reason} (${said})`);
    },
  });
  return { mechanism: 'oauthbearer', authenticationProvider };
}
