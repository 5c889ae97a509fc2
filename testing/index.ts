export type { CaseScope, ContractCase } from './contracts/case.ts';
export { logCases } from './contracts/log.ts';
export type { LogSetup, LogSubject, LogTraits } from './contracts/log-fixture.ts';
export { sharedStoreCases } from './contracts/shared-store.ts';
export { storeCases } from './contracts/store.ts';
export type { StoreSetup } from './contracts/store-fixture.ts';
export { storeLogCases } from './contracts/store-log.ts';
