import { isNever } from "../../operator/never.js";
import type { Responses } from "../api.js";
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
  if (isNever(at)) return <span>never</span>;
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

type WaitingJob = Pick<Responses["job"], "waitsFor" | "awaiting" | "delayed">;

function describeWait({ waitsFor, awaiting, delayed }: WaitingJob): string {
  if (awaiting?.type === "message") return `for the message "${awaiting.name}"`;
  if (waitsFor !== "delay") return `for its ${waitsFor}`;
  if (isNever(delayed)) return awaiting ? "sleeping with no limit" : "delayed with no limit";
  return `${awaiting ? "sleeping, wakes" : "starts"} ${formatRelativeTime(delayed)}`;
}

/** Why a waiting job cannot be claimed yet. */
export function WaitsFor({ job }: { job: WaitingJob }) {
  return job.waitsFor ? <small>{describeWait(job)}</small> : null;
}
