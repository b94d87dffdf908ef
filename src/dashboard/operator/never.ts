const YEAR = 365.25 * 86_400_000;

/** Whether a time stands for "never". The store has no infinity, so it keeps a date over 100,000 years ahead. */
export function isNever(time: Date | string): boolean {
  return new Date(time).getTime() > 100_000 * YEAR;
}
