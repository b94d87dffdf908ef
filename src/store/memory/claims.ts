import type { Heap } from "../../base/index.js";
import { ClaimPicker } from "../claim-picker.js";
import {
  type ClaimableTask,
  type ClaimedJob,
  type ClaimRequest,
  KEPT_ERRORS,
  type Report,
  SUSPECT_LOSSES,
} from "../index.js";
import type { Lifecycle } from "./lifecycle.js";
import type { Row } from "./tables.js";

/** Applies one `Report`, and returns whether it stands. */
export function record(db: Lifecycle, report: Report): boolean {
  const job = db.jobs.get(report.id);
  if (!job) return false;
  if (!job.lease || job.claims !== report.claim) return job.reported === report.claim;
  if (job.status !== "running") {
    db.endLease(job);
    return false;
  }
  job.reported = report.claim;
  if ("error" in report) {
    const { error } = report;
    job.errors.push({ attempt: ++job.spent, at: db.now, worker: job.worker ?? "", error });
    job.errors = job.errors.slice(-KEPT_ERRORS);
  }
  if (report.type === "retry") Object.assign(job, { retries: job.retries + 1, retried: db.now });
  if ("delay" in report) db.release(job, report.delay);
  else {
    db.endLease(job);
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

function pick(db: Lifecycle, request: ClaimRequest, picker: ClaimPicker<Row>): void {
  const isClaimable = (job: Row) => job.status === "ready" && !db.isOverdue(job);
  if (request.only) {
    const job = db.jobs.get(request.only.id);
    if (job?.status === "delayed" && request.only.early) {
      job.heap?.remove(job);
      job.runAt = db.now;
      db.place(job);
    }
    if (job && isClaimable(job)) picker.offer(job, null);
    return;
  }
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
    const leases = concurrency === null ? [] : [...db.leased].filter((job) => job.task === name);
    const lapses = rate ? db.window(`task:${name}`, db.now) : [];
    if (rate) due.push(lapses[0] ?? db.now + rate.per);
    const unlimited = Number.POSITIVE_INFINITY;
    return Math.min(
      (concurrency ?? unlimited) - leases.length,
      (rate?.limit ?? unlimited) - lapses.length,
    );
  };
  const picker = new ClaimPicker<Row>(request, allowance);
  pick(db, request, picker);
  const jobs = [...picker.picked.values()].map(({ job, lender }) => {
    const { rate, maxLosses } = picker.taskOf(job);
    db.countClaim(`task:${job.task}`, rate, db.now);
    db.start(job);
    db.leased.add(job);
    job.lease = { round: request.round, maxLosses };
    job.worker = request.worker;
    const { id, task, queue, input, priority, policy, meta, spent, losses, runAt } = job;
    const fields = { id, task, queue, input, priority, policy, meta, spent, losses, runAt };
    return { ...fields, claim: ++job.claims, key: job.key?.name ?? null, lender };
  });
  return { jobs, due };
}
