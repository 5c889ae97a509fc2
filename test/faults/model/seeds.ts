/** For `npm test`. Each is over in about ten seconds. */
export const QUICK_SEEDS = [26, 35, 44, 54];

/** For the server suite, which has more time. */
export const MORE_SEEDS = [4, 16, 25, 29, 34, 52, 53, 67, 131, 141, 181, 281];
