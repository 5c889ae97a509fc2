import '../shared/bundle-check.cts';

export { type Admin, type AdminOptions, startAdmin } from './start-admin.ts';
