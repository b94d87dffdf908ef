// Claims jobs for a worker: picks them, marks them as running and builds the answer.
import { type ClaimedJob, type ClaimRequest, MAX_CLAIMED_NOTES } from "../../index.js";
import {
  type Candidate,
  ClaimPicker,
  createAllowance,
  nextStatus,
  planClaimById,
  type TaskUsage,
  TRANSITIONS,
  taskRateName,
} from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { pickFromQueues, readCandidate } from "../tables/candidates.js";
import { INPUT_BYTES } from "../tables/inputs.js";
import { type CountedJob, readRow, StatusUpdate } from "../tables/jobs.js";
import { recordKeyClaim, wouldAdmit } from "../tables/keys.js";
import { countLeasesByTask } from "../tables/leases.js";
import { runEarly } from "../tables/lifecycle.js";
import { SqliteLookups } from "../tables/lookups.js";
import { readPairs } from "../tables/pairs.js";
import { countClaim, toStartLimits } from "../tables/rates.js";
import { checkAnswerSize, readText, selectShortText } from "../tables/sizes.js";
import { retry } from "./changes.js";

type Text = string | null;

/** The columns that are read only for the jobs that were picked. */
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
  postponements: number,
  noteBytes: number | null,
];

const DETAILS = `SELECT json_group_array(json_array(job.id, ${INPUT_BYTES}, job.key, key_per, claims,
    spent, started IS NULL AND expires IS NOT NULL, policy, meta, ${selectShortText("input")}, postponements,
    (SELECT sum(octet_length(name) + octet_length(note.json)) FROM jobwarden_notes AS note WHERE note.job = job.id)
  )) AS value
  FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value`;

const CLAIM = new StatusUpdate(
  () => "started_before = started, started = ?, worker = ?, lease_round = ?, max_losses = ?",
  "WHERE id IN (SELECT value FROM json_each(?))",
);

/** Makes picked jobs running. Those with the same `maxLosses` share one statement, which is quicker than one each. */
function markRunning(
  tx: Transaction,
  { worker, round }: ClaimRequest,
  picker: ClaimPicker<Candidate>,
  jobs: Candidate[],
): void {
  const idsByMaxLosses = new Map<number, number[]>();
  let sql = "";
  for (const job of jobs) {
    const ready: CountedJob = { id: job.id, queue: job.queue, task: job.task, status: "ready" };
    sql = CLAIM.prepare(tx, ready, TRANSITIONS.claim, nextStatus(TRANSITIONS.claim, ready.status));
    const { maxLosses } = picker.getTask(job);
    const ids = idsByMaxLosses.get(maxLosses);
    if (ids) ids.push(job.id);
    else idsByMaxLosses.set(maxLosses, [job.id]);
  }
  for (const [maxLosses, ids] of idsByMaxLosses) {
    tx.db.run(sql, tx.now, worker, round, maxLosses, JSON.stringify(ids));
  }
}

/** The leases of all tasks are counted in one query, and only if some task has a concurrency. */
function createTaskUsage(tx: Transaction): TaskUsage {
  let leases: Map<string, number> | undefined;
  return {
    countLeases(task) {
      leases ??= countLeasesByTask(tx);
      return leases.get(task) ?? 0;
    },
    ...toStartLimits(tx),
  };
}

/** Picks the job that `ClaimRequest.only` names. Returns whether it had ended, and was retried for this. */
function pickById(
  tx: Transaction,
  only: NonNullable<ClaimRequest["only"]>,
  picker: ClaimPicker<Candidate>,
): boolean {
  const { db, now } = tx;
  const job = readRow(tx, only.id);
  if (!job) return false;
  const wouldKeyAdmit = () => wouldAdmit(tx, job.id, job.key as string);
  const named = { job, hasLease: job.leaseRound !== null, wouldKeyAdmit };
  const action = planClaimById(only, named, picker, new SqliteLookups(db), now);
  if (action === undefined) return false;
  if (action === "retry") retry(tx, { id: job.id });
  if (action === "runEarly") runEarly(tx, job);
  return picker.offer(readCandidate(tx, job.id), null) && action === "retry";
}

/** Serves a `ClaimRequest`, and adds to `dueTimes` the times at which its tasks' rates gain room. */
export function claimJobs(
  tx: Transaction,
  request: ClaimRequest,
  dueTimes: number[],
): ClaimedJob[] {
  const { db, now } = tx;
  const { only } = request;
  const picker = new ClaimPicker<Candidate>(
    request,
    createAllowance(createTaskUsage(tx), now, dueTimes),
  );
  const wasReopened = only && pickById(tx, only, picker);
  if (!only) pickFromQueues(tx, request, picker);
  if (picker.picked.size === 0) return [];

  const details = new Map<number, Details>();
  for (const row of db.tuples<Details>(DETAILS, JSON.stringify([...picker.picked.keys()])))
    details.set(row[0], row);
  const picks = picker.listJobsToClaim(({ id }) => {
    const [, bytes, key, per] = details.get(id) as Details;
    return { bytes: bytes ?? 0, ratedKey: key !== null && per !== null ? key : undefined };
  });
  checkAnswerSize(picks.reduce((sum, { job }) => sum + (details.get(job.id)?.[1] ?? 0), 0));

  markRunning(
    tx,
    request,
    picker,
    picks.map(({ job }) => job),
  );

  return picks.map(({ job, lender }) => {
    const { id, queue, task, priority, runAt, losses } = job;
    const row = details.get(id) as Details;
    const [
      ,
      bytes,
      key,
      per,
      claims,
      spent,
      canExpire,
      policy,
      meta,
      shortInput,
      postponements,
      noteBytes,
    ] = row;
    const { rate } = picker.getTask(job);
    if (rate) countClaim(tx, taskRateName(task), rate.per);
    if (key !== null) recordKeyClaim(tx, job, key, per);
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
    if (postponements > 0) claimed.postponements = postponements;
    if (noteBytes !== null)
      claimed.notes = noteBytes > MAX_CLAIMED_NOTES ? null : readPairs(tx, "notes", id);
    if (wasReopened) claimed.wasReopened = true;
    return claimed;
  });
}
