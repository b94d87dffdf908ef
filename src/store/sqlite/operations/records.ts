import type { AttemptRecord, JobOutcome, JobRecord, Pairs, Store } from "../../index.js";
import { bytesOf, checkAnswerSize, readText, shortText } from "../tables/sizes.js";
import type { Transaction } from "../connection/transaction.js";

type Stored = Omit<
  JobRecord,
  "lax" | "key" | "notes" | "steps" | "errors" | "parents" | "children"
> & {
  lax: number;
  key: string | null;
  concurrency: number;
  limit: number | null;
  per: number;
};

/** About how many bytes the id of a parent or child adds to an answer. */
const ID_BYTES = 8;

const OUTCOMES = `SELECT job.id, status, failure, octet_length(result) AS bytes, ${shortText("result")} AS result,
    outcome IS NULL AND started IS NULL AND expires <= ? AS overdue
  FROM json_each(?) AS ids CROSS JOIN jobwarden_jobs AS job ON job.id = ids.value`;

/** `Store.outcomes`. */
export function outcomes(
  tx: Transaction,
  ids: number[],
  maxBytes = Number.POSITIVE_INFINITY,
): JobOutcome[] {
  const rows = tx.db.all<JobOutcome & { bytes: number | null }>(
    OUTCOMES,
    tx.now,
    JSON.stringify(ids),
  );
  let used = 0;
  for (const row of rows) {
    if (row.bytes && used > 0 && used + row.bytes > maxBytes) row.isCut = true;
    else used += row.bytes ?? 0;
  }
  checkAnswerSize(used);
  return rows.map(({ id, status, failure, bytes, result, overdue, isCut }) => {
    const outcome = { id, status, failure, result: null, overdue: Boolean(overdue) };
    if (isCut) return { ...outcome, isCut };
    return bytes === null ? outcome : { ...outcome, result: result ?? readText(tx, id, "result") };
  });
}

/** The whole of a job that exists. */
function recordOf({ db }: Transaction, id: number): JobRecord {
  const row = db.get(
    `SELECT id, task, queue, input, priority, policy, meta, lax, key, key_concurrency AS concurrency,
       key_limit AS "limit", key_per AS per, unique_name AS "unique", batch, maker, status, result, failure,
       spent, retries, claims, losses, progress, worker, created, run_at AS runAt, started, retried,
       finished, expires FROM jobwarden_jobs WHERE id = ?`,
    id,
  ) as Stored;
  const { lax, key, concurrency, limit, per, ...fields } = row;
  const pairs = (table: string): Pairs =>
    db
      .all<{ name: string; json: string }>(
        `SELECT name, json FROM ${table} WHERE job = ? ORDER BY name`,
        id,
      )
      .map(({ name, json }) => [name, json]);
  const relatives = (wanted: string, own: string) =>
    db.tuples<number>(
      `SELECT json_group_array(${wanted}) AS value
       FROM (SELECT ${wanted} FROM jobwarden_edges WHERE ${own} = ? ORDER BY ${wanted})`,
      id,
    );
  return {
    ...fields,
    lax: Boolean(lax),
    key:
      key === null
        ? null
        : { name: key, concurrency, rate: limit === null ? null : { limit, per } },
    notes: pairs("jobwarden_notes"),
    steps: pairs("jobwarden_steps"),
    errors: db.records<AttemptRecord>(
      "SELECT attempt, at, worker, error FROM jobwarden_errors WHERE job = ? ORDER BY claim",
      id,
    ),
    parents: relatives("parent", "child"),
    children: relatives("child", "parent"),
  };
}

/** `Store.read`. */
export function read(
  tx: Transaction,
  ids: number[],
  maxBytes = Number.POSITIVE_INFINITY,
): Awaited<ReturnType<Store["read"]>> {
  const jobs: JobRecord[] = [];
  let used = 0;
  for (const [index, id] of ids.entries()) {
    const bytes = bytesOf(tx, id);
    if (bytes === undefined) continue;
    used += bytes;
    if (used > maxBytes && jobs.length > 0)
      return { now: tx.now, jobs, unread: ids.length - index };
    checkAnswerSize(used);
    const job = recordOf(tx, id);
    used += (job.parents.length + job.children.length) * ID_BYTES;
    jobs.push(job);
  }
  return { now: tx.now, jobs };
}
