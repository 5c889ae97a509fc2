/** For `npm test`. Each is over in about ten seconds. */
export const QUICK_SEEDS = [15, 26, 35, 54];

/** For the server suite, which has more time. */
export const MORE_SEEDS = [4, 16, 25, 34, 41, 48, 52, 67, 131, 141, 181, 281];
