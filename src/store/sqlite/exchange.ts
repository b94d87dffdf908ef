import { type Candidate, ClaimPicker } from "../claim-picker.js";
import {
  type ClaimableTask,
  type ClaimedJob,
  type ClaimRequest,
  type Exchanged,
  KEPT_ERRORS,
  type Report,
} from "../index.js";
import { advance, agendaOf } from "./advance.js";
import { claimedFrom } from "./lanes.js";
import { end, place, release } from "./lifecycle.js";
import { countClaim, usage } from "./rates.js";
import { type Row, rowOf } from "./row.js";
import type { Transaction } from "./transaction.js";

type Running = Pick<Row, "id" | "task" | "queue" | "status" | "has_children" | "key">;

const NOT_OVERDUE = "(expires IS NULL OR started IS NOT NULL OR expires > ?)";
const CANDIDATES = "SELECT id, queue, task, priority, losses FROM jobwarden_jobs";

function recordError({ db, now }: Transaction, report: Report & { error: string }): void {
  const { id, type, error } = report;
  const retries = Number(type === "retry");
  db.run(
    `UPDATE jobwarden_jobs SET spent = spent + 1, retries = retries + ?, retried = iif(?, ?, retried)
     WHERE id = ?`,
    ...[retries, retries, now, id],
  );
  db.run(
    "INSERT INTO jobwarden_errors SELECT id, claims, spent, ?, worker, ? FROM jobwarden_jobs WHERE id = ?",
    ...[now, error, id],
  );
  db.run(
    `DELETE FROM jobwarden_errors WHERE rowid IN
       (SELECT rowid FROM jobwarden_errors WHERE job = ? ORDER BY claim DESC LIMIT -1 OFFSET ?)`,
    ...[id, KEPT_ERRORS],
  );
}

function record(tx: Transaction, report: Report): boolean {
  const { id, claim } = report;
  const job = tx.db.get<Running>(
    `SELECT id, task, queue, status, has_children, key FROM jobwarden_jobs
     WHERE id = ? AND claims = ? AND lease_round IS NOT NULL`,
    id,
    claim,
  );
  if (!job)
    return !!tx.db.get("SELECT 1 FROM jobwarden_jobs WHERE id = ? AND reported = ?", id, claim);
  if (job.status !== "running") {
    release(tx, rowOf(tx, id) as Row, 0);
    return false;
  }
  if ("error" in report) recordError(tx, report);
  if (report.type === "finished") end(tx, job, "finished", report.result, null, claim);
  else if (report.type === "failed") end(tx, job, "failed", report.error, null, claim);
  else {
    tx.db.run("UPDATE jobwarden_jobs SET reported = ? WHERE id = ?", claim, id);
    release(tx, rowOf(tx, id) as Row, report.delay);
  }
  return true;
}

function pickOnly(tx: Transaction, { id, early }: { id: number; early: boolean }): Candidate[] {
  const job = rowOf(tx, id);
  if (early && job?.status === "delayed") place(tx, { ...job, run_at: tx.now });
  return tx.db.all(
    `${CANDIDATES} WHERE id = ? AND status = 'ready' AND ${NOT_OVERDUE}`,
    id,
    tx.now,
  );
}

function pickInOrder(tx: Transaction, request: ClaimRequest, picker: ClaimPicker<Candidate>): void {
  const { db, now } = tx;
  // The counts say which lines have ready jobs, so a worker with many tasks probes only those.
  tx.writeCounts();
  const lines = db
    .all<{ queue: string; task: string }>(
      `SELECT queue, task FROM jobwarden_counts
       WHERE status = 'ready' AND count > 0 AND queue NOT IN jobwarden_paused`,
    )
    .filter(({ queue, task }) => request.queues.includes(queue) && picker.left(task) > 0);
  const isOpen = (job: Candidate) => lines.some(({ queue }) => queue === job.queue);
  const candidates = lines.flatMap(({ queue, task }) =>
    db.all<Candidate>(
      `${CANDIDATES} INDEXED BY jobwarden_ready WHERE status = 'ready' AND losses < 2
         AND queue = ? AND task = ? AND ${NOT_OVERDUE} ORDER BY priority DESC, id LIMIT ?`,
      ...[queue, task, now, Math.min(request.count + request.spare, picker.left(task))],
    ),
  );
  if (request.suspect && lines.length > 0) {
    const sql = `${CANDIDATES} INDEXED BY jobwarden_suspects WHERE status = 'ready' AND losses >= 2`;
    candidates.push(...db.all<Candidate>(`${sql} AND ${NOT_OVERDUE}`, now).filter(isOpen));
  }
  picker.walk(candidates);
  for (const lender of request.lenders) {
    const open = lines.filter(({ task }) => picker.left(task) > 0);
    const made = db.all<Candidate>(
      `${CANDIDATES} INDEXED BY jobwarden_made WHERE maker = ? AND status = 'ready' AND outcome IS NULL
         AND ${NOT_OVERDUE} AND (queue, task) IN
           (SELECT json_extract(value, '$.queue'), json_extract(value, '$.task') FROM json_each(?))
       ORDER BY id LIMIT ?`,
      ...[lender, now, JSON.stringify(open), picker.picked.size + 100],
    );
    made.some((job) => picker.offer(job, lender));
  }
}

function claim(tx: Transaction, request: ClaimRequest, due: number[]): ClaimedJob[] {
  const { db, now } = tx;
  const allowance = ({ name, concurrency, rate }: ClaimableTask) => {
    let left = Number.POSITIVE_INFINITY;
    if (concurrency !== null) {
      const sql = `SELECT count(*) AS value FROM jobwarden_jobs INDEXED BY jobwarden_leased
        WHERE lease_round IS NOT NULL AND task = ?`;
      left = concurrency - (db.values<number>(sql, name)[0] ?? 0);
    }
    if (!rate) return left;
    const { used, lapses } = usage(tx, `task:${name}`);
    due.push(lapses ?? now + rate.per);
    return Math.min(left, rate.limit - used);
  };
  const picker = new ClaimPicker<Candidate>(request, allowance);
  if (request.only) for (const job of pickOnly(tx, request.only)) picker.offer(job, null);
  else pickInOrder(tx, request, picker);

  return Array.from(picker.picked.values(), ({ job, lender }) => {
    const { id, queue, task, priority, losses } = job;
    const { rate, maxLosses } = picker.taskOf(job);
    db.run(
      `UPDATE jobwarden_jobs SET status = 'running', started = ?, claims = claims + 1, worker = ?,
         lease_round = ?, max_losses = ? WHERE id = ?`,
      now,
      request.worker,
      request.round,
      maxLosses,
      id,
    );
    const { claims, spent, run_at, key, key_per, policy, meta, input } = db.get(
      "SELECT claims, spent, run_at, key, key_per, policy, meta, input FROM jobwarden_jobs WHERE id = ?",
      id,
    ) as Pick<ClaimedJob, "spent" | "key" | "policy" | "meta" | "input"> &
      Pick<Row, "claims" | "run_at"> & { key_per: number | null };
    tx.count({ queue, task, status: "ready" }, -1);
    tx.count({ queue, task, status: "running" }, 1);
    if (rate) countClaim(tx, `task:${task}`, rate.per);
    if (key !== null) claimedFrom(tx, key, key_per);
    return {
      id,
      claim: claims,
      task,
      queue,
      input,
      priority,
      policy,
      meta,
      key,
      spent,
      losses,
      runAt: run_at,
      lender,
    };
  });
}

/** `Store.exchange`. */
export function exchange(
  tx: Transaction,
  reports: Report[],
  request: ClaimRequest | null,
): Exchanged {
  const accepted = reports.map((report) => record(tx, report));
  const more = advance(tx);
  const registered =
    !request || !!tx.db.get("SELECT 1 FROM jobwarden_workers WHERE id = ?", request.worker);
  const due: number[] = [];
  const jobs = request && registered ? claim(tx, request, due) : [];
  const { expiry, delay } = agendaOf(tx);
  due.push(...[expiry, delay].filter((time) => time !== null));
  return {
    now: tx.now,
    accepted,
    jobs,
    registered,
    more,
    nextDue: due.length > 0 ? Math.min(...due) : null,
  };
}
