export { mongoStore } from './mongo-store.ts';
export type { MongoStoreOptions } from './options.ts';
export { type MongoRestoreOptions, markMongoRestored } from './restore.ts';
