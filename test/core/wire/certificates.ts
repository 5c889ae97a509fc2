// Node can read certificates but not make them, so this writes the few fields of X.509 that TLS needs.
import { generateKeyPairSync, sign } from 'node:crypto';

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const [ED25519, COMMON_NAME, ALTERNATIVE_NAMES, CONSTRAINTS] = ['2b6570', '550403', '551d11', '551d13'].map((hex) =>
  der(0x06, Buffer.from(hex, 'hex')),
);
const nameOf = (text) => sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, text))));

function certify(subject, extension, issuer) {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
  const fields = sequence(
    der(0xa0, der(0x02, [2])),
    der(0x02, [1]),
    sequence(ED25519),
    nameOf(issuer?.subject ?? subject),
    sequence(der(0x17, '000101000000Z'), der(0x18, '99991231235959Z')),
    nameOf(subject),
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(extension)),
  );
  const signed = sequence(fields, sequence(ED25519), der(0x03, [0], sign(null, fields, issuer?.key ?? key)));
  const lines = signed.toString('base64').replace(/.{1,64}/g, '$&\n');
  return { subject, key, cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n` };
}

/** A new authority. `issue()` gives `{ cert, key, ca }` for 127.0.0.1, or for a host name. */
export function authority(name) {
  const root = certify(name, sequence(CONSTRAINTS, der(0x04, sequence(der(0x01, [0xff])))));
  const issue = (host = undefined) => {
    const holder = host === undefined ? der(0x87, [127, 0, 0, 1]) : der(0x82, host);
    const { cert, key } = certify('holder', sequence(ALTERNATIVE_NAMES, der(0x04, sequence(holder))), root);
    return { cert, key, ca: root.cert };
  };
  return { ca: root.cert, issue };
}
