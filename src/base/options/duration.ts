import { invalid } from "../errors.js";

/** Milliseconds, or text such as `"250ms"`, `"30s"`, `"5 minutes"` or `"1h30m"`. */
export type Duration = number | string;

const UNITS: ReadonlyArray<readonly [RegExp, number]> = [
  [/^(ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
];

function parse(text: string): number {
  const part = /\s*(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/y;
  let total = 0;
  do {
    const [, amount, word = ""] = part.exec(text) ?? [];
    const unit = UNITS.find(([names]) => names.test(word));
    if (!unit) return Number.NaN;
    total += Number(amount) * unit[1];
  } while (part.lastIndex < text.length);
  return total;
}

/** A duration in milliseconds. `Infinity` passes; NaN, negatives and text without a unit do not. */
export function duration(value: unknown, name: string): number {
  const ms = typeof value === "string" ? parse(value.toLowerCase()) : value;
  if (typeof ms === "number" && ms >= 0) return ms;
  throw invalid(name, 'a duration (milliseconds, or text such as "30s" or "1h30m")', value);
}

/** A duration that is longer than zero and ends: an interval or a window. */
export function period(value: unknown, name: string): number {
  const ms = duration(value, name);
  if (ms > 0 && Number.isFinite(ms)) return ms;
  throw invalid(name, "a finite duration above zero", value);
}

/** Milliseconds as a person would say them, such as `1.5s`. */
export function formatDuration(ms: number): string {
  const units = [
    ["d", 86_400_000],
    ["h", 3_600_000],
    ["m", 60_000],
    ["s", 1000],
  ] as const;
  const [unit, size] = units.find(([, length]) => ms >= length) ?? ["ms", 1];
  return `${Number((ms / size).toFixed(1))}${unit}`;
}
