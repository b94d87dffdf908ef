import { decode } from "../../base/index.js";
import type { JobState, Notes } from "../../job/index.js";
import { type JobRecord, toState } from "../../store/index.js";
import { unescapeKey } from "../format/names.js";
import { type Policy, resolvePolicy } from "../format/policy.js";
import { decodeFields, decodeResult } from "../format/values.js";
import { type Awaiting, findAwaiting, listMessages, listOrdinarySteps } from "../format/waits.js";

/** A stored job at one moment. Times are by the store's clock, and undefined until they have happened. */
export interface JobInfo<Result = unknown, Input = unknown> {
  id: string;
  task: string;
  input: Input;
  state: JobState;
  /** Why a waiting job cannot be claimed yet, if it cannot. */
  waitsFor: "delay" | "parents" | "key" | undefined;
  /** The `ctx.sleep` or `ctx.waitFor` that it has stopped at, if any. */
  awaiting: Awaiting | undefined;
  queue: string;
  priority: number;
  /** How many attempts it may make. */
  attempts: number;
  /** How often it has been retried, by a worker or by hand. */
  retries: number;
  /** How often its worker was lost. */
  losses: number;
  /** How often a `RetryAfterError` has postponed it without spending an attempt. */
  postponements: number;
  /** Its value, if it has finished. */
  result: Result | undefined;
  /** Why it failed, or the reason for its cancellation. */
  error: unknown;
  /** Its last 50 failed attempts, oldest first. */
  errors: Array<{ attempt: number; at: Date; worker: string; error: unknown }>;
  progress: number;
  notes: Notes;
  /** The result of each step that it has completed. */
  steps: Record<string, unknown>;
  /** What `send` has given it, by name. */
  messages: Record<string, unknown>;
  parents: string[];
  children: string[];
  lax: boolean;
  key: string | undefined;
  unique: string | undefined;
  batch: string | undefined;
  /** The job whose handler enqueued it. */
  maker: string | undefined;
  /** The last worker to claim it. */
  worker: string | undefined;
  created: Date;
  /** The time before which it does not start. */
  delayed: Date;
  started: Date | undefined;
  retried: Date | undefined;
  finished: Date | undefined;
  expires: Date | undefined;
  /** The store's time when this was read. */
  time: Date;
}

const WAITS = { delayed: "delay", blocked: "parents", parked: "key" } as const;

const toDate = (time: number | null) => (time === null ? undefined : new Date(time));

/** A store's record as users see it. */
export function toJobInfo(job: JobRecord, now: number, task: Policy | undefined): JobInfo {
  const state = toState(job.status);
  const detail = decodeResult(job);
  const key = job.key?.name === job.unique ? null : job.key;
  return {
    id: String(job.id),
    task: job.task,
    input: decode(job.input),
    state,
    waitsFor: Object.hasOwn(WAITS, job.status)
      ? WAITS[job.status as keyof typeof WAITS]
      : undefined,
    awaiting: job.status === "delayed" ? findAwaiting(job.steps, now) : undefined,
    queue: job.queue,
    priority: job.priority,
    attempts: resolvePolicy(job.policy, task).attempts,
    retries: job.retries,
    losses: job.losses,
    postponements: job.postponements ?? 0,
    result: state === "finished" ? detail : undefined,
    error: state === "finished" ? undefined : detail,
    errors: job.errors.map(({ attempt, at, worker, error }) => ({
      attempt,
      at: new Date(at),
      worker,
      error: decode(error),
    })),
    progress: job.progress,
    notes: decodeFields(job.notes),
    steps: decodeFields(listOrdinarySteps(job.steps)),
    messages: listMessages(job.steps),
    parents: job.parents.map(String),
    children: job.children.map(String),
    lax: job.lax,
    key: key ? keyText(key.name) : undefined,
    unique: job.unique === null ? undefined : keyText(job.unique),
    batch: job.batch ?? undefined,
    maker: job.maker?.toString(),
    worker: job.worker ?? undefined,
    created: new Date(job.created),
    delayed: new Date(job.runAt),
    started: toDate(job.started),
    retried: toDate(job.retried),
    finished: toDate(job.finished),
    expires: toDate(job.expires),
    time: new Date(now),
  };
}

/** A key as the user gave it, without the prefix that ends in a tab. */
function keyText(stored: string): string {
  return unescapeKey(stored.slice(stored.lastIndexOf("\t") + 1));
}
