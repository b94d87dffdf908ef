// Reads jobs' outcomes and whole records, within a limit on the size of the answer.

import type { AttemptRecord, JobOutcome, JobRecord, Store } from "../../index.js";
import { chooseCutResults, type RecordSource, readWithinLimit } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";
import { INPUT } from "../tables/inputs.js";
import { readPairs } from "../tables/pairs.js";
import { checkAnswerSize, measureJob, readText, selectShortText } from "../tables/sizes.js";

type RecordRow = Omit<
  JobRecord,
  "lax" | "key" | "notes" | "steps" | "errors" | "parents" | "children"
> & {
  lax: number;
  postponements: number;
  key: string | null;
  concurrency: number;
  limit: number | null;
  per: number;
};

/** About how many bytes the id of a parent or child adds to an answer. */
const ID_BYTES = 8;

const OUTCOMES = `SELECT job.id, status, failure, octet_length(result) AS bytes, ${selectShortText("result")} AS result,
    outcome IS NULL AND started IS NULL AND expires <= ? AS overdue
  FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value`;

/** `Store.outcomes`. */
export function outcomes(tx: Transaction, ids: number[], maxBytes?: number): JobOutcome[] {
  const rows = tx.db.all<JobOutcome & { bytes: number | null }>(
    OUTCOMES,
    tx.now,
    JSON.stringify(ids),
  );
  const sizes = rows.map(({ bytes }) => bytes ?? 0);
  const { isCut, keptBytes } = chooseCutResults(sizes, maxBytes);
  checkAnswerSize(keptBytes);
  return rows.map(({ id, status, failure, bytes, result, overdue }, index) => {
    const outcome = { id, status, failure, result: null, overdue: Boolean(overdue) };
    if (isCut[index]) return { ...outcome, isCut: true };
    return bytes === null ? outcome : { ...outcome, result: result ?? readText(tx, id, "result") };
  });
}

/** Everything about a job that exists. */
function readRecord(tx: Transaction, id: number): JobRecord {
  const { db } = tx;
  const row = db.get(
    `SELECT id, task, queue, ${INPUT} AS input, priority, policy, meta, lax, key, key_concurrency AS concurrency,
       key_limit AS "limit", key_per AS per, unique_name AS "unique", batch, maker, status, result, failure,
       spent, retries, claims, losses, postponements, progress, worker, created, run_at AS runAt,
       started, retried, finished, expires FROM jobwarden_jobs AS job WHERE id = ?`,
    id,
  ) as RecordRow;
  const { lax, key, concurrency, limit, per, postponements, ...fields } = row;
  const readEdges = (wanted: string, own: string) =>
    db.tuples<number>(
      `SELECT json_group_array(${wanted}) AS value
       FROM (SELECT ${wanted} FROM jobwarden_edges WHERE ${own} = ? ORDER BY ${wanted})`,
      id,
    );
  return {
    ...fields,
    ...(postponements > 0 && { postponements }),
    lax: Boolean(lax),
    key:
      key === null
        ? null
        : { name: key, concurrency, rate: limit === null ? null : { limit, per } },
    notes: readPairs(tx, "notes", id),
    steps: readPairs(tx, "steps", id),
    errors: db.records<AttemptRecord>(
      "SELECT attempt, at, worker, error FROM jobwarden_errors WHERE job = ? ORDER BY claim",
      id,
    ),
    parents: readEdges("parent", "child"),
    children: readEdges("child", "parent"),
  };
}

/** `Store.read`. */
export function read(
  tx: Transaction,
  ids: number[],
  maxBytes?: number,
): Awaited<ReturnType<Store["read"]>> {
  const source: RecordSource = {
    measure: (id) => measureJob(tx, id),
    load(id, answerBytes) {
      checkAnswerSize(answerBytes);
      return readRecord(tx, id);
    },
    bytesPerId: ID_BYTES,
  };
  return { now: tx.now, ...readWithinLimit(source, ids, maxBytes) };
}
