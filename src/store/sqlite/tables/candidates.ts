// Finds the ready jobs that a claim may take, and offers them to the `ClaimPicker`.
import type { ClaimRequest } from "../../index.js";
import { type Candidate, ClaimPicker } from "../../rules/index.js";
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
 * The first jobs of one group that are not suspects. The priority is sent as text, since JSON would round
 * it to 15 digits. The limit has a CAST, since with a bare `LIMIT ?` SQLite compiles the statement again
 * for every call.
 */
const FIRST_OF_GROUP = `SELECT json_group_array(
    json_array(id, iif(priority, printf('%!.17g', priority), 0), run_at, requeues, losses)) AS value
  FROM (SELECT id, priority, run_at, requeues, losses FROM jobwarden_jobs INDEXED BY jobwarden_ready
    WHERE status = 'ready' AND losses < 2 AND queue = ? AND task = ? AND ${NOT_OVERDUE}
    ORDER BY priority DESC, run_at, requeues, id LIMIT CAST(? AS INTEGER))`;

function readFirstCandidates(
  { db, now }: Transaction,
  { queue, task }: Group,
  count: number,
): Candidate[] {
  return db
    .tuples<[number, string | 0, number, number, number]>(FIRST_OF_GROUP, queue, task, now, count)
    .map(([id, priority, runAt, requeues, losses]) => {
      return { id, queue, task, priority: Number(priority), runAt, requeues, losses };
    });
}

/** The ready suspects in the queues of these groups. */
function readSuspects({ db, now }: Transaction, groups: Group[]): Candidate[] {
  const suspects = db.all<Candidate>(
    `${CANDIDATES} INDEXED BY jobwarden_suspects WHERE status = 'ready' AND losses >= 2 AND ${NOT_OVERDUE}`,
    now,
  );
  return suspects.filter((job) => groups.some(({ queue }) => queue === job.queue));
}

/**
 * Reads enough candidates to include every job that the picker will take. With many groups it reads a few
 * jobs of each, does a trial pick, and reads more only from the groups whose last job was picked.
 */
function readCandidates(
  tx: Transaction,
  request: ClaimRequest,
  picker: Picker,
  groups: Group[],
): Candidate[] {
  const suspects = request.suspect ? readSuspects(tx, groups) : [];
  const wanted = request.count + request.spare;
  const read = (group: Group, count: number) => {
    const limit = Math.min(wanted, picker.countRemaining(group.task));
    const jobs = readFirstCandidates(tx, group, Math.min(count, limit));
    return { group, jobs, hasMore: jobs.length === count && count < limit };
  };
  let reads = groups.map((group) => read(group, Math.ceil((READ_AHEAD * wanted) / groups.length)));
  for (;;) {
    const candidates = suspects.concat(reads.flatMap(({ jobs }) => jobs));
    if (!reads.some(({ hasMore }) => hasMore)) return candidates;
    const trial = new ClaimPicker<Candidate>(request, ({ name }) => picker.countRemaining(name));
    trial.pickInOrder(candidates);
    const needsMore = ({ jobs, hasMore }: ReturnType<typeof read>) =>
      hasMore && trial.picked.has(jobs.at(-1)?.id ?? 0);
    if (!reads.some(needsMore)) return candidates;
    reads = reads.map((each) =>
      needsMore(each) ? read(each.group, each.jobs.length * READ_AHEAD) : each,
    );
  }
}

/** One job that exists, as a candidate. */
export function readCandidate({ db }: Transaction, id: number): Candidate {
  return db.get(`${CANDIDATES} WHERE id = ?`, id) as Candidate;
}

/** Picks jobs in claim order, and then one for each lender. */
export function pickFromQueues(tx: Transaction, request: ClaimRequest, picker: Picker): void {
  const { db, now } = tx;
  // The counts say which groups have ready jobs, so a worker with many tasks reads only those.
  tx.countRecentJobs();
  tx.writeCounts();
  const groups = db
    .all<Group>(
      `SELECT queue, task FROM jobwarden_counts
       WHERE status = 'ready' AND count > 0 AND queue NOT IN jobwarden_paused`,
    )
    .filter(({ queue, task }) => request.queues.includes(queue) && picker.countRemaining(task) > 0);
  if (groups.length === 0) return;
  picker.pickInOrder(readCandidates(tx, request, picker, groups));
  for (const lender of request.lenders) {
    const allowed = groups.filter(({ task }) => picker.countRemaining(task) > 0);
    if (allowed.length === 0) return;
    const made = db.all<Candidate>(
      `${CANDIDATES} INDEXED BY jobwarden_made WHERE maker = ? AND status = 'ready' AND outcome IS NULL
         AND ${NOT_OVERDUE} AND (queue, task) IN
           (SELECT json_extract(value, '$.queue'), json_extract(value, '$.task') FROM json_each(?))
       ORDER BY id LIMIT ?`,
      lender,
      now,
      JSON.stringify(allowed),
      picker.picked.size + 100,
    );
    made.some((job) => picker.offer(job, lender));
  }
}
