import { isNever } from "../operator/never.js";

const FULL = new Intl.NumberFormat("en");
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const PERCENT = new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 3 });

const UNITS = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["m", 60_000],
  ["s", 1000],
] as const;

/** `12,345`. */
export const formatCount = (number: number) => FULL.format(number);

/** `12.3K`. */
export const formatCompact = (number: number) => SHORT.format(number);

/** Turns 0.125 into `12.5%`. */
export const formatShare = (share: number) => PERCENT.format(share);

/** `1 job`, `2 jobs`. */
export const pluralize = (number: number, noun: string) =>
  `${formatCount(number)} ${noun}${number === 1 ? "" : "s"}`;

/** Turns `retry` into `Retry`. */
export const capitalize = (word: string) => word.charAt(0).toUpperCase() + word.slice(1);

/** A length of time in its largest `parts` units: `3m 20s`. */
export function formatDuration(ms: number, parts = 2): string {
  if (ms < 1000) return `${Math.max(0, Math.round(ms))}ms`;
  if (ms < 10_000 && parts > 1) return `${Number((ms / 1000).toFixed(1))}s`;
  const first = UNITS.findIndex(([, size]) => ms >= size);
  let remaining = ms;
  const words = UNITS.slice(first, first + parts).flatMap(([unit, size]) => {
    const whole = Math.floor(remaining / size);
    remaining -= whole * size;
    return whole > 0 ? `${formatCount(whole)}${unit}` : [];
  });
  return words.join(" ");
}

/** `5m ago`, `in 2h 10m`, `never`. */
export function formatRelativeTime(time: string): string {
  if (isNever(time)) return "never";
  const ahead = Date.parse(time) - Date.now();
  if (Math.abs(ahead) < 1000) return "now";
  return ahead > 0 ? `in ${formatDuration(ahead)}` : `${formatDuration(-ahead, 1)} ago`;
}

/** How long a job's last attempt ran, or has been running. */
export function formatRunTime(job: {
  state: string;
  started?: string | undefined;
  finished?: string | undefined;
}): string {
  if (!job.started || job.state === "waiting") return "";
  return formatDuration(
    (job.finished ? Date.parse(job.finished) : Date.now()) - Date.parse(job.started),
  );
}

/** The start of an id, long enough to distinguish it from others. */
export const shortId = (id: string) => id.slice(0, 8);
