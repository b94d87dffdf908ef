import { type Candidate, ClaimPicker } from "../../rules/claim-picker.js";
import type { ClaimableTask, ClaimedJob, ClaimRequest } from "../../index.js";
import { pickInOrder, pickOnly } from "../tables/candidates.js";
import { noteClaim } from "../tables/keys.js";
import { leasesByTask } from "../tables/leases.js";
import { countClaim, usage } from "../tables/rates.js";
import { checkAnswerSize, readText, shortText } from "../tables/sizes.js";
import type { Transaction } from "../connection/transaction.js";

type Text = string | null;
type Details = [
  id: number,
  inputBytes: number | null,
  key: Text,
  per: number | null,
  claims: number,
  spent: number,
  canExpire: number,
  policy: Text,
  meta: Text,
  shortInput: Text,
];

const DETAILS = `SELECT json_group_array(json_array(job.id, octet_length(input), job.key, key_per, claims,
    spent, started IS NULL AND expires IS NOT NULL, policy, meta, ${shortText("input")})) AS value
  FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value`;

const START = `UPDATE jobwarden_jobs SET status = 'running', started_before = started, started = ?,
  claims = claims + 1, worker = ?, lease_round = ?, max_losses = ? WHERE id = ?`;

/** Makes the function that says how many jobs of a task its concurrency and rate allow now. */
function allowances(tx: Transaction, due: number[]): (task: ClaimableTask) => number {
  let leases: Map<string, number> | undefined;
  return ({ name, concurrency, rate }) => {
    let left = Number.POSITIVE_INFINITY;
    if (concurrency !== null) {
      leases ??= leasesByTask(tx);
      left = concurrency - (leases.get(name) ?? 0);
    }
    if (!rate) return left;
    const { used, lapses } = usage(tx, `task:${name}`, rate.per);
    due.push(lapses ?? tx.now + rate.per);
    return Math.min(left, rate.limit - used);
  };
}

/** Serves a `ClaimRequest`, and adds to `due` the times at which the rates that it met will reopen. */
export function claim(tx: Transaction, request: ClaimRequest, due: number[]): ClaimedJob[] {
  const { db, now } = tx;
  const picker = new ClaimPicker<Candidate>(request, allowances(tx, due));
  const wasReopened = request.only && pickOnly(tx, request.only, picker);
  if (!request.only) pickInOrder(tx, request, picker);
  if (picker.picked.size === 0) return [];

  const details = new Map<number, Details>();
  for (const row of db.tuples<Details>(DETAILS, JSON.stringify([...picker.picked.keys()])))
    details.set(row[0], row);
  const picks = picker.toClaim(({ id }) => {
    const [, bytes, key, per] = details.get(id) as Details;
    return { bytes: bytes ?? 0, ratedKey: key !== null && per !== null ? key : undefined };
  });
  checkAnswerSize(picks.reduce((sum, { job }) => sum + (details.get(job.id)?.[1] ?? 0), 0));

  return picks.map(({ job, lender }) => {
    const { id, queue, task, priority, runAt, losses } = job;
    const row = details.get(id) as Details;
    const [, bytes, key, per, claims, spent, canExpire, policy, meta, shortInput] = row;
    const { rate, maxLosses } = picker.taskOf(job);
    db.run(START, now, request.worker, request.round, maxLosses, id);
    tx.count({ queue, task, status: "ready" }, -1);
    tx.count({ queue, task, status: "running" }, 1);
    if (rate) countClaim(tx, `task:${task}`, rate.per);
    if (key !== null) noteClaim(tx, job, key, per);
    const claimed: ClaimedJob = {
      id,
      claim: claims + 1,
      task,
      queue,
      input: bytes === null ? null : (shortInput ?? readText(tx, id, "input")),
      priority,
      policy,
      meta,
      key,
      spent,
      losses,
      runAt,
      lender,
    };
    if (canExpire || per !== null) claimed.mustStartNow = true;
    if (wasReopened) claimed.wasReopened = true;
    return claimed;
  });
}
