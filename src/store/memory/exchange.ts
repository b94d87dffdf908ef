// A worker's exchange with the store: its reports are recorded, and then it claims more jobs.
import type { Heap } from "../../base/index.js";
import {
  type Claim,
  type ClaimedJob,
  type ClaimRequest,
  type Exchanged,
  HOLD_OWNER,
  type Hold,
  type JobKey,
  KEPT_ERRORS,
  MAX_CLAIMED_NOTES,
  type Report,
  SUSPECT_LOSSES,
} from "../index.js";
import {
  ClaimPicker,
  canApply,
  createAllowance,
  findHoldName,
  isOverdue,
  planClaimById,
  planReport,
  type TaskUsage,
  TRANSITIONS,
  taskRateName,
} from "../rules/index.js";
import { advance } from "./advance.js";
import { retry } from "./changes.js";
import { delayAdmittedJobs, wouldAdmit } from "./keys.js";
import { applyTransition, endLease, runEarly } from "./lifecycle.js";
import { MemoryLookups } from "./lookups.js";
import { toSortedPairs } from "./queries.js";
import type { Row, Tables } from "./tables.js";

function applyHold(db: Tables, { task, key }: Row, hold: Hold): void {
  const name = findHoldName(hold, task, key?.name ?? null);
  if (name === undefined) return;
  const own = db.locks.find((lock) => lock.name === name && lock.owner === HOLD_OWNER);
  const expires = db.now + hold.duration;
  if (own) own.expires = Math.max(own.expires, expires);
  else db.locks.push({ name, owner: HOLD_OWNER, expires });
  if (key && hold.scope === "key") delayAdmittedJobs(db, key.name);
}

/** Applies one `Report`. Returns whether it is the one recorded for its claim, now or earlier. */
function recordReport(db: Tables, report: Report): boolean {
  const job = db.jobs.get(report.id);
  const isReported = ({ id, claim }: Claim) => id === report.id && claim === report.claim;
  const lease = job?.lease && isReported(job.lease) ? job.lease : [...db.leases].find(isReported);
  if (!lease) return job?.reported === report.claim;
  const isRunning = job?.lease === lease && job.status === "running";
  if (isRunning && report.hold) applyHold(db, job, report.hold);
  const plan = planReport(report, db.now, (name) => job?.steps.has(name) ?? false);
  endLease(db, lease, plan);
  if (!isRunning) return false;
  job.reported = report.claim;
  job.retried = plan.retried ?? job.retried;
  if (plan.error !== undefined) {
    job.errors.push({ attempt: job.spent, at: db.now, worker: lease.worker, error: plan.error });
    job.errors = job.errors.slice(-KEPT_ERRORS);
  }
  return true;
}

/** The first jobs of a heap that are not overdue: `count` of them, not counting suspects. */
function peekCandidates(db: Tables, heap: Heap<Row>, count: number): Row[] {
  const taken: Row[] = [];
  for (let found = 0, job = heap.first; job && found < count; job = heap.first) {
    heap.remove(job);
    taken.push(job);
    if (!isOverdue(job, db.now) && job.losses < SUSPECT_LOSSES) found++;
  }
  for (const job of taken) heap.add(job);
  return taken.filter((job) => !isOverdue(job, db.now));
}

/** Picks the job that `ClaimRequest.only` names. Returns whether it had ended, and was retried for this. */
function pickById(
  db: Tables,
  only: NonNullable<ClaimRequest["only"]>,
  picker: ClaimPicker<Row>,
): boolean {
  const job = db.jobs.get(only.id);
  if (!job) return false;
  const wouldKeyAdmit = () => wouldAdmit(db, job, job.key as JobKey);
  const named = { job, hasLease: job.lease !== null, wouldKeyAdmit };
  const action = planClaimById(only, named, picker, new MemoryLookups(db), db.now);
  if (action === undefined) return false;
  if (action === "retry") retry(db, { id: job.id });
  if (action === "runEarly") runEarly(db, job);
  return picker.offer(job, null) && action === "retry";
}

/** Picks jobs in claim order, and then one for each lender. */
function pickFromQueues(db: Tables, request: ClaimRequest, picker: ClaimPicker<Row>): void {
  const queues = request.queues.filter((queue) => !db.paused.has(queue));
  const heaps = queues.flatMap((queue) => [...(db.ready.get(queue) ?? [])]);
  const limit = (task: string) =>
    Math.min(request.count + request.spare, picker.countRemaining(task));
  picker.pickInOrder(
    heaps.flatMap(([task, heap]) => (heap.first ? peekCandidates(db, heap, limit(task)) : [])),
  );
  const isClaimable = (job: Row) =>
    canApply(TRANSITIONS.claim, job.status) &&
    !isOverdue(job, db.now) &&
    queues.includes(job.queue);
  for (const lender of request.lenders) {
    const made = db.listMadeBy(lender).filter(isClaimable);
    made.some((job) => picker.offer(job, lender));
  }
}

/** Serves a `ClaimRequest`, and adds to `dueTimes` the times at which its tasks' rates gain room. */
function claimJobs(db: Tables, request: ClaimRequest, dueTimes: number[]): ClaimedJob[] {
  const { worker, round, only } = request;
  const usage: TaskUsage = {
    countLeases: (name) => [...db.leases].filter(({ task }) => task === name).length,
    readRateUsage: (name, per) => db.readRateUsage(name, per),
    readHoldEnd: (name) => db.readHoldEnd(name),
  };
  const picker = new ClaimPicker<Row>(request, createAllowance(usage, db.now, dueTimes));
  const wasReopened = only && pickById(db, only, picker);
  if (!only) pickFromQueues(db, request, picker);
  const picks = picker.listJobsToClaim(({ input, key }) => ({
    bytes: Buffer.byteLength(input ?? ""),
    ratedKey: key?.rate ? key.name : undefined,
  }));
  return picks.map(({ job, lender }) => {
    const { rate, maxLosses } = picker.getTask(job);
    const { id, task, queue, input, priority, policy, meta, spent, losses, runAt, started } = job;
    db.countClaim(taskRateName(task), rate);
    applyTransition(db, job, TRANSITIONS.claim);
    const claim = job.claims;
    job.started = db.now;
    job.worker = worker;
    job.lease = { id, claim, task, worker, round, maxLosses, startedBefore: started };
    db.leases.add(job.lease);
    const claimed: ClaimedJob = {
      id,
      claim,
      task,
      queue,
      input,
      priority,
      policy,
      meta,
      key: job.key?.name ?? null,
      spent,
      losses,
      runAt,
      lender,
    };
    if ((started === null && job.expires !== null) || job.key?.rate) claimed.mustStartNow = true;
    if (job.postponements > 0) claimed.postponements = job.postponements;
    if (job.notes.size > 0) {
      const bytes = [...job.notes].flat().reduce((sum, text) => sum + Buffer.byteLength(text), 0);
      claimed.notes = bytes > MAX_CLAIMED_NOTES ? null : toSortedPairs(job.notes);
    }
    if (wasReopened) claimed.wasReopened = true;
    return claimed;
  });
}

/** `Store.exchange`. */
export function exchange(db: Tables, reports: Report[], request: ClaimRequest | null): Exchanged {
  const accepted = reports.map((report) => recordReport(db, report));
  const more = advance(db);
  const registered = !request || db.workers.has(request.worker);
  const dueTimes: number[] = [];
  const jobs = request && registered ? claimJobs(db, request, dueTimes) : [];
  if (db.delayed.first) dueTimes.push(db.delayed.first.runAt);
  if (db.expiries.first) dueTimes.push(db.expiries.first.at);
  return {
    now: db.now,
    accepted,
    jobs,
    registered,
    more,
    nextDue: dueTimes.length > 0 ? Math.min(...dueTimes) : null,
    ...(db.endings.length > 0 && { hasEndings: true }),
  };
}
