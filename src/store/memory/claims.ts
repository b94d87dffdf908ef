import type { Heap } from "../../base/index.js";
import { ClaimPicker } from "../rules/claim-picker.js";
import {
  type Claim,
  type ClaimableTask,
  type ClaimedJob,
  type ClaimRequest,
  KEPT_ERRORS,
  type Report,
  SUSPECT_LOSSES,
} from "../index.js";
import { refuseRetry, retry } from "./changes.js";
import type { Lifecycle } from "./lifecycle.js";
import type { Row } from "./tables.js";

/** Applies one `Report`, and returns whether it stands. */
export function record(db: Lifecycle, report: Report): boolean {
  const job = db.jobs.get(report.id);
  const isReported = ({ id, claim }: Claim) => id === report.id && claim === report.claim;
  const lease = job?.lease && isReported(job.lease) ? job.lease : [...db.leases].find(isReported);
  if (!lease) return job?.reported === report.claim;
  if (job?.lease !== lease || job.status !== "running") {
    db.endLease(lease);
    return false;
  }
  job.reported = report.claim;
  if ("error" in report) {
    const { error } = report;
    job.errors.push({ attempt: ++job.spent, at: db.now, worker: job.worker ?? "", error });
    job.errors = job.errors.slice(-KEPT_ERRORS);
  }
  if (report.type === "retry") Object.assign(job, { retries: job.retries + 1, retried: db.now });
  if ("delay" in report) db.release(lease, ("cause" in report && report.cause) || report.delay);
  else {
    db.endLease(lease);
    db.end(job, report.type, report.type === "finished" ? report.result : report.error);
  }
  return true;
}

/** The first jobs of a heap, up to `count` that are sure to be allowed. */
function firstOf(db: Lifecycle, heap: Heap<Row>, count: number): Row[] {
  const taken: Row[] = [];
  for (let sure = 0, job = heap.first; job && sure < count; job = heap.first) {
    heap.remove(job);
    taken.push(job);
    if (!db.isOverdue(job) && job.losses < SUSPECT_LOSSES) sure++;
  }
  for (const job of taken) heap.add(job);
  return taken.filter((job) => !db.isOverdue(job));
}

/** Whether a delayed or ended job would be ready if it were made due now. */
function wouldBeReady(db: Lifecycle, job: Row): boolean {
  if (job.lease || db.isOverdue(job) || (job.key && !db.keys.wouldAdmit(job, job.key)))
    return false;
  return (
    job.finished === null || (job.verdicts.open === 0 && !refuseRetry(db, job, { id: job.id }))
  );
}

/** Serves `ClaimRequest.only`. Returns whether it reopened the job. */
function pickOnly(
  db: Lifecycle,
  only: NonNullable<ClaimRequest["only"]>,
  picker: ClaimPicker<Row>,
): boolean {
  const job = db.jobs.get(only.id);
  if (!job) return false;
  const hasEnded = job.finished !== null;
  if (job.status === "ready" && !db.isOverdue(job)) picker.offer(job, null);
  if (!(hasEnded ? only.reopen : only.early && job.status === "delayed")) return false;
  // A retry clears the losses that make a job a suspect.
  const asRetried = hasEnded ? { ...job, losses: 0 } : job;
  if (!wouldBeReady(db, job) || !picker.allows(asRetried)) return false;
  if (hasEnded) retry(db, { id: job.id });
  else {
    db.unlist(job);
    job.runAt = db.now;
    db.place(job);
  }
  return picker.offer(job, null) && hasEnded;
}

function pick(db: Lifecycle, request: ClaimRequest, picker: ClaimPicker<Row>): void {
  const isClaimable = (job: Row) => job.status === "ready" && !db.isOverdue(job);
  const queues = request.queues.filter((queue) => !db.paused.has(queue));
  const lines = queues.flatMap((queue) => [...(db.ready.get(queue) ?? [])]);
  const most = (task: string) => Math.min(request.count + request.spare, picker.left(task));
  picker.walk(lines.flatMap(([task, heap]) => (heap.first ? firstOf(db, heap, most(task)) : [])));
  for (const lender of request.lenders) {
    const made = db.madeBy(lender).filter((job) => isClaimable(job) && queues.includes(job.queue));
    made.some((job) => picker.offer(job, lender));
  }
}

/** Serves a `ClaimRequest`. Also gives the times at which the rates that it met will reopen. */
export function claim(db: Lifecycle, request: ClaimRequest): { jobs: ClaimedJob[]; due: number[] } {
  const due: number[] = [];
  const allowance = ({ name, concurrency, rate }: ClaimableTask) => {
    const leases = concurrency === null ? [] : [...db.leases].filter(({ task }) => task === name);
    const lapses = rate ? db.window(`task:${name}`, db.now, rate.per) : [];
    if (rate) due.push(lapses[0] ?? db.now + rate.per);
    const unlimited = Number.POSITIVE_INFINITY;
    return Math.min(
      (concurrency ?? unlimited) - leases.length,
      (rate?.limit ?? unlimited) - lapses.length,
    );
  };
  const picker = new ClaimPicker<Row>(request, allowance);
  const wasReopened = request.only && pickOnly(db, request.only, picker);
  if (!request.only) pick(db, request, picker);
  const picks = picker.toClaim(({ input, key }) => ({
    bytes: Buffer.byteLength(input ?? ""),
    ratedKey: key?.rate ? key.name : undefined,
  }));
  const jobs = picks.map(({ job, lender }): ClaimedJob => {
    const { rate, maxLosses } = picker.taskOf(job);
    const { id, task, queue, input, priority, policy, meta, spent, losses, runAt, key } = job;
    const mustStartNow = (job.started === null && job.expires !== null) || key?.rate != null;
    db.countClaim(`task:${task}`, rate, db.now);
    db.start(job, { worker: request.worker, round: request.round, maxLosses });
    return {
      ...{ id, task, queue, input, priority, policy, meta, spent, losses, runAt },
      ...{ claim: job.claims, key: key?.name ?? null, lender },
      ...(mustStartNow && { mustStartNow }),
      ...(wasReopened && { wasReopened }),
    };
  });
  return { jobs, due };
}
