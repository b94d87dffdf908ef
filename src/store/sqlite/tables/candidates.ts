// Finds the ready jobs that a claim may take, and offers them to the `ClaimPicker`.
import { type Candidate, ClaimPicker } from "../../rules/claim-picker.js";
import type { ClaimRequest } from "../../index.js";
import { refuseRetry, retry } from "../operations/changes.js";
import { wouldAdmit } from "./keys.js";
import { place } from "./lifecycle.js";
import { hasEnded, type Row, rowOf } from "./jobs.js";
import type { Transaction } from "../connection/transaction.js";

type Picker = ClaimPicker<Candidate>;

/** A queue and task that has ready jobs. */
type Group = Pick<Candidate, "queue" | "task">;

/** A claim first reads this many times the jobs that it wants, spread over the groups. */
const READ_AHEAD = 4;

const NOT_OVERDUE = "(expires IS NULL OR started IS NOT NULL OR expires > ?)";
const CANDIDATES =
  "SELECT id, queue, task, priority, run_at AS runAt, requeues, losses FROM jobwarden_jobs";

/**
 * The first jobs of one group that are not suspects. JSON would round a priority to 15 digits. With a
 * bare `LIMIT ?`, SQLite would compile the statement again for every call.
 */
const FIRST_OF_GROUP = `SELECT json_group_array(
    json_array(id, iif(priority, printf('%!.17g', priority), 0), run_at, requeues, losses)) AS value
  FROM (SELECT id, priority, run_at, requeues, losses FROM jobwarden_jobs INDEXED BY jobwarden_ready
    WHERE status = 'ready' AND losses < 2 AND queue = ? AND task = ? AND ${NOT_OVERDUE}
    ORDER BY priority DESC, run_at, requeues, id LIMIT CAST(? AS INTEGER))`;

function firstOf({ db, now }: Transaction, { queue, task }: Group, count: number): Candidate[] {
  return db
    .tuples<[number, string | 0, number, number, number]>(FIRST_OF_GROUP, queue, task, now, count)
    .map(([id, priority, runAt, requeues, losses]) => {
      return { id, queue, task, priority: Number(priority), runAt, requeues, losses };
    });
}

/** The ready suspects in the queues of these groups. */
function suspectsIn({ db, now }: Transaction, groups: Group[]): Candidate[] {
  const suspects = db.all<Candidate>(
    `${CANDIDATES} INDEXED BY jobwarden_suspects WHERE status = 'ready' AND losses >= 2 AND ${NOT_OVERDUE}`,
    now,
  );
  return suspects.filter((job) => groups.some(({ queue }) => queue === job.queue));
}

/**
 * Candidates that include every job that the walk will pick. With many groups it reads a few jobs of
 * each, tries the walk, and reads more only of the groups whose last job was picked.
 */
function walkCandidates(
  tx: Transaction,
  request: ClaimRequest,
  picker: Picker,
  groups: Group[],
): Candidate[] {
  const suspects = request.suspect ? suspectsIn(tx, groups) : [];
  const wanted = request.count + request.spare;
  const read = (group: Group, count: number) => {
    const most = Math.min(wanted, picker.left(group.task));
    const jobs = firstOf(tx, group, Math.min(count, most));
    return { group, jobs, hasMore: jobs.length === count && count < most };
  };
  let reads = groups.map((group) => read(group, Math.ceil((READ_AHEAD * wanted) / groups.length)));
  for (;;) {
    const candidates = suspects.concat(reads.flatMap(({ jobs }) => jobs));
    if (!reads.some(({ hasMore }) => hasMore)) return candidates;
    const trial = new ClaimPicker<Candidate>(request, ({ name }) => picker.left(name));
    trial.walk(candidates);
    const isUsedUp = ({ jobs, hasMore }: ReturnType<typeof read>) =>
      hasMore && trial.picked.has(jobs.at(-1)?.id ?? 0);
    if (!reads.some(isUsedUp)) return candidates;
    reads = reads.map((each) =>
      isUsedUp(each) ? read(each.group, each.jobs.length * READ_AHEAD) : each,
    );
  }
}

/** Whether a delayed or ended job would be ready if it were made due now. */
function wouldBeReady(tx: Transaction, job: Row): boolean {
  if (job.lease_round !== null || (job.key !== null && !wouldAdmit(tx, job.id, job.key)))
    return false;
  return !hasEnded(job) || (job.open_parents === 0 && !refuseRetry(tx, job, { id: job.id }));
}

/** Serves `ClaimRequest.only`. Returns whether it reopened the job. */
export function pickOnly(
  tx: Transaction,
  { id, early, reopen }: NonNullable<ClaimRequest["only"]>,
  picker: Picker,
): boolean {
  const sql = `${CANDIDATES} WHERE id = ? AND (outcome IS NOT NULL OR ${NOT_OVERDUE})`;
  const readCandidate = () => tx.db.get<Candidate>(sql, id, tx.now);
  const job = rowOf(tx, id);
  const candidate = readCandidate();
  if (!job || !candidate) return false;
  if (job.status === "ready") picker.offer(candidate, null);
  const isEnded = hasEnded(job);
  if (!(isEnded ? reopen : early && job.status === "delayed")) return false;
  // A retry clears the losses that make a job a suspect.
  const asRetried = isEnded ? { ...candidate, losses: 0 } : candidate;
  if (!wouldBeReady(tx, job) || !picker.allows(asRetried)) return false;
  if (isEnded) retry(tx, { id });
  else place(tx, { ...job, run_at: tx.now });
  return picker.offer(readCandidate() as Candidate, null) && isEnded;
}

/** Serves the walk of a `ClaimRequest`, and then its lenders. */
export function pickInOrder(tx: Transaction, request: ClaimRequest, picker: Picker): void {
  const { db, now } = tx;
  // The counts say which groups have ready jobs, so a worker with many tasks reads only those.
  tx.writeCounts();
  const groups = db
    .all<Group>(
      `SELECT queue, task FROM jobwarden_counts
       WHERE status = 'ready' AND count > 0 AND queue NOT IN jobwarden_paused`,
    )
    .filter(({ queue, task }) => request.queues.includes(queue) && picker.left(task) > 0);
  if (groups.length === 0) return;
  picker.walk(walkCandidates(tx, request, picker, groups));
  for (const lender of request.lenders) {
    const open = groups.filter(({ task }) => picker.left(task) > 0);
    if (open.length === 0) return;
    const made = db.all<Candidate>(
      `${CANDIDATES} INDEXED BY jobwarden_made WHERE maker = ? AND status = 'ready' AND outcome IS NULL
         AND ${NOT_OVERDUE} AND (queue, task) IN
           (SELECT json_extract(value, '$.queue'), json_extract(value, '$.task') FROM json_each(?))
       ORDER BY id LIMIT ?`,
      lender,
      now,
      JSON.stringify(open),
      picker.picked.size + 100,
    );
    made.some((job) => picker.offer(job, lender));
  }
}
