// Amounts are whole numbers of hundred-millionths, so a sum is exact in any order and at any size.
const DECIMALS = 8;
const DECIMAL = /^(-?)(\d{1,18})(?:\.(\d{1,8})0*)?$/;

/** Any decimal with this many significant digits survives being parsed as a JSON number. */
const SAFE_DIGITS = 15;

export const AMOUNT_RULE = 'a decimal with at most 18 digits before the point and 8 after it';

export function parseAmount(text: string): bigint | undefined {
  const [, sign, whole, fraction = ''] = DECIMAL.exec(text) ?? [];
  return whole === undefined ? undefined : BigInt(`${sign}${whole}${fraction.padEnd(DECIMALS, '0')}`);
}

/** The decimal that a JSON number was written as, unless it has so many digits that parsing may have rounded it. */
export function decimalOf(value: number): string | undefined {
  if (Number(value.toPrecision(SAFE_DIGITS)) !== value) return undefined;
  const text = String(value);
  // JavaScript writes numbers below a millionth with an exponent.
  return text.includes('e-') && Number(value.toFixed(DECIMALS)) === value ? value.toFixed(DECIMALS) : text;
}

/** With two decimals, or as many more as it takes. */
export function formatAmount(amount: bigint): string {
  const digits = String(amount < 0n ? -amount : amount).padStart(DECIMALS + 1, '0');
  const fraction = digits.slice(-DECIMALS).replace(/0{1,6}$/, '');
  return `${amount < 0n ? '-' : ''}${digits.slice(0, -DECIMALS)}.${fraction}`;
}
