export const PROBED_NAMES: readonly string[] = [
  // NestJS and Angular call these on any provider that has them.
  'onModuleInit',
  'onApplicationBootstrap',
  'onModuleDestroy',
  'beforeApplicationShutdown',
  'onApplicationShutdown',
  'ngOnDestroy',
  // Jest and Vitest look for these when they compare or print a value.
  'asymmetricMatch',
  'toAsymmetricMatcher',
  '_isMockFunction',
  'nodeType',
  'tagName',
  'hasAttribute',
  // Database drivers let a value encode itself.
  'toBSON',
  '_bsontype',
  'toPostgres',
  'toSqlString',
];

/** Libraries' brands, such as `__esModule`, `$$typeof` and `@@observable`. */
const BRAND = /^(__|\$\$|@@)/;

/** Whether frameworks look for this name on any object that they are given, and act on finding it. */
export const isFrameworkProbe = (name: string): boolean => PROBED_NAMES.includes(name) || BRAND.test(name);
