import { formatCount, formatRelativeTime } from "../format.js";
import { linkTo } from "../route.js";

/** Every state of a job, in lifecycle order. */
export const STATES = ["waiting", "running", "finished", "failed", "cancelled"] as const;

/** A state as a coloured word. `tone` is the job state whose colour it takes. */
export function Badge({ word, tone = word }: { word: string; tone?: string }) {
  return <span class={`badge ${tone}`}>{word}</span>;
}

/** A time relative to now, with the full date on hover. */
export function Time({ at }: { at: string | undefined }) {
  if (!at) return null;
  return (
    <time dateTime={at} title={new Date(at).toLocaleString()}>
      {formatRelativeTime(at)}
    </time>
  );
}

/** The link to a job's page. */
export function JobLink({ id }: { id: string }) {
  return <a href={linkTo("job", { id })}>#{id}</a>;
}

/** A count that links to the counted jobs, unless it is 0. */
export function Count({ of, href, tone }: { of: number; href: string; tone?: string }) {
  if (of === 0) return <span class="faint">0</span>;
  return (
    <a class={`plain ${tone ?? ""}`} href={href}>
      {formatCount(of)}
    </a>
  );
}

/** A bar that shows progress or usage. */
export function Meter({ value, max, label }: { value: number; max: number; label: string }) {
  return <progress value={value} max={Math.max(max, 1)} aria-label={label} />;
}

/** Why a waiting job cannot be claimed yet. */
export function WaitsFor({ job }: { job: { waitsFor?: string | undefined; delayed: string } }) {
  if (!job.waitsFor) return null;
  const words =
    job.waitsFor === "delay"
      ? `starts ${formatRelativeTime(job.delayed)}`
      : `for its ${job.waitsFor}`;
  return <small>{words}</small>;
}
