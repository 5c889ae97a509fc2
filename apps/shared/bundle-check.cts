// Imported ahead of Fastify, pino and prom-client, which `require` Node's own modules. An ES module bundle has no
// `require` unless it is given one, and they would fail with a message that does not say what to do.
try {
  require('node:os');
} catch (cause) {
  const message =
    "DRIVER_MISSING: Millrace's gateway, telemetry and admin use CommonJS packages, which this ES module bundle " +
    'cannot load. Leave millrace external (--external:millrace), or bundle with --format=cjs.';
  throw Object.assign(new Error(message, { cause }), { code: 'DRIVER_MISSING' });
}
