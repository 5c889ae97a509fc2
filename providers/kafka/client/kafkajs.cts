// The parts of kafkajs that we use. CommonJS, so that a bundler follows each `require` and keeps it lazy.

// @ts-expect-error Node cannot strip this form, which is the only typed export that a CommonJS file has.
export = {
  version: (): string => require('kafkajs/package.json').version,
  parts: () => ({
    Broker: require('kafkajs/src/broker/index.js'),
    ConnectionPool: require('kafkajs/src/network/connectionPool.js'),
    Encoder: require('kafkajs/src/protocol/encoder.js'),
    createSocket: require('kafkajs/src/network/socketFactory.js')(),
    crc32c: require('kafkajs/src/protocol/recordBatch/crc32C/crc32C.js'),
    errorFromCode: require('kafkajs/src/protocol/error.js').createErrorFromCode,
    tokenRequest: require('kafkajs/src/protocol/sasl/oauthBearer/request.js'),
  }),
};
