import { count, relative } from "../format.js";
import { linkTo } from "../route.js";

/** Every state of a job, in the order of its life. */
export const STATES = ["waiting", "running", "finished", "failed", "cancelled"] as const;

/** A state as a coloured word. `tone` is the job state whose colour it takes. */
export function Badge({ word, tone = word }: { word: string; tone?: string }) {
  return <span class={`badge ${tone}`}>{word}</span>;
}

/** A time as its distance from now, with the date on hover. */
export function Time({ at }: { at: string | undefined }) {
  if (!at) return null;
  return (
    <time dateTime={at} title={new Date(at).toLocaleString()}>
      {relative(at)}
    </time>
  );
}

/** The link to a job's page. */
export function JobLink({ id }: { id: string }) {
  return <a href={linkTo("job", { id })}>#{id}</a>;
}

/** A count, which leads to what it counts unless it is 0. */
export function Count({ of, href, tone }: { of: number; href: string; tone?: string }) {
  if (of === 0) return <span class="faint">0</span>;
  return (
    <a class={`plain ${tone ?? ""}`} href={href}>
      {count(of)}
    </a>
  );
}

/** How much of something is used or done. */
export function Meter({ value, max, label }: { value: number; max: number; label: string }) {
  return <progress value={value} max={Math.max(max, 1)} aria-label={label} />;
}

/** Why a waiting job cannot be claimed yet. */
export function WaitsFor({ job }: { job: { waitsFor?: string | undefined; delayed: string } }) {
  if (!job.waitsFor) return null;
  const words =
    job.waitsFor === "delay" ? `starts ${relative(job.delayed)}` : `for its ${job.waitsFor}`;
  return <small>{words}</small>;
}
