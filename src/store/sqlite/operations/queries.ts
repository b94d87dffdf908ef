// Lists and counts jobs.
import type { JobState } from "../../../job/index.js";
import {
  type JobFilter,
  type JobStatus,
  type StoreStats,
  toState,
  zeroCounts,
} from "../../index.js";
import type { Transaction } from "../connection/transaction.js";

type Group = StoreStats["counts"][number];

const LIST = "(SELECT value FROM json_each(?))";
/** `toUniqueKey`, written as in the index `jobwarden_by_unique_key`. */
const UNIQUE_KEY = "substr(unique_name, instr(unique_name, char(9)) + 1)";
const STATE = "iif(outcome IS NOT NULL OR status = 'running', status, 'waiting')";

/** The counts that match a filter's states, queues and tasks. */
export function readCounts({ db }: Transaction, { states, queues, tasks }: JobFilter): Group[] {
  const sql = `SELECT queue, task, status, sum(count) AS count FROM (
      SELECT queue, task, status, count FROM jobwarden_counts
      UNION ALL SELECT queue, task, status, 1 FROM jobwarden_jobs WHERE id > (SELECT last_counted FROM jobwarden_meta)
    ) GROUP BY queue, task, status HAVING sum(count) > 0 ORDER BY queue, task`;
  return db
    .records<Group>(sql)
    .filter(
      ({ queue, task, status }) =>
        (states?.includes(toState(status)) ?? true) &&
        (queues?.includes(queue) ?? true) &&
        (tasks?.includes(task) ?? true),
    );
}

/** Makes SQLite use the index of a filter's keys or unique keys. It would rather scan all jobs in order of id. */
function chooseIndex({ ids, keys, uniqueKeys }: JobFilter): string {
  if (ids || !(keys || uniqueKeys)) return "";
  return `INDEXED BY jobwarden_by_${uniqueKeys ? "unique_key" : "key"}`;
}

/**
 * The WHERE clause for a filter that names ids, notes, a batch, keys or unique keys, each of which has an
 * index. Undefined for other filters. A `+` before a column keeps SQLite from choosing an index of that
 * column instead.
 */
function toIndexedWhere(filter: JobFilter): { where: string; values: string[] } | undefined {
  const { ids, notes, batch, keys, uniqueKeys } = filter;
  if (!ids && !notes && batch === undefined && !keys && !uniqueKeys) return undefined;
  const tests = [
    [`id IN ${LIST}`, ids],
    [`id IN (SELECT job FROM jobwarden_notes WHERE name IN ${LIST})`, notes],
    ["batch = ?", batch],
    [`key IS NOT NULL AND key IN ${LIST}`, keys],
    [`unique_name IS NOT NULL AND ${UNIQUE_KEY} IN ${LIST}`, uniqueKeys],
    [`${STATE} IN ${LIST}`, filter.states],
    [`+queue IN ${LIST}`, filter.queues],
    [`+task IN ${LIST}`, filter.tasks],
  ] as const;
  const given = tests.filter(([, value]) => value !== undefined);
  return {
    where: given.map(([test]) => test).join(" AND "),
    values: given.map(([, value]) => (typeof value === "string" ? value : JSON.stringify(value))),
  };
}

/** `Store.list`. If no index fits the filter, it merges the newest jobs of each state, queue and task. */
export function list(
  tx: Transaction,
  filter: JobFilter,
  before: number | null,
  limit: number,
): number[] {
  const readNewest = (from: string, where: string, ...values: string[]) =>
    tx.db.values<number>(
      `SELECT id AS value FROM jobwarden_jobs ${from} WHERE ${where} AND id < ? ORDER BY id DESC LIMIT ?`,
      ...values,
      before ?? Number.MAX_SAFE_INTEGER,
      limit,
    );
  const indexed = toIndexedWhere(filter);
  if (indexed) return readNewest(chooseIndex(filter), indexed.where, ...indexed.values);
  if (!filter.states && !filter.queues && !filter.tasks) return readNewest("", "1");
  const groups = new Map<string, [JobState, string, string]>();
  for (const { status, queue, task } of readCounts(tx, filter)) {
    groups.set(`${toState(status)}\0${queue}\0${task}`, [toState(status), queue, task]);
  }
  const ids = [...groups.values()].flatMap(([state, queue, task]) => {
    const index = `INDEXED BY jobwarden_${state === "running" ? "leased" : "listed"}`;
    let where = `outcome = '${state}'`;
    if (state === "running") where = "lease_round IS NOT NULL AND status = 'running'";
    if (state === "waiting") where = "outcome IS NULL AND status <> 'running'";
    return readNewest(index, `${where} AND queue = ? AND task = ?`, queue, task);
  });
  return ids.sort((a, b) => b - a).slice(0, limit);
}

/** `Store.count`. */
export function count(tx: Transaction, filter: JobFilter): Record<JobState, number> {
  const indexed = toIndexedWhere(filter);
  const groups = indexed
    ? tx.db.all<{ status: JobStatus; count: number }>(
        `SELECT status, count(*) AS count FROM jobwarden_jobs ${chooseIndex(filter)}
         WHERE ${indexed.where} GROUP BY status`,
        ...indexed.values,
      )
    : readCounts(tx, filter);
  const counts = zeroCounts();
  for (const group of groups) counts[toState(group.status)] += group.count;
  return counts;
}

/** The `runAt` of the first ready job of each priority in one queue and task. */
function readReadyTimes({ db }: Transaction, { queue, task }: Group): number[] {
  const times = db.values<number>(
    `SELECT run_at AS value FROM jobwarden_jobs INDEXED BY jobwarden_suspects
     WHERE status = 'ready' AND losses >= 2 AND queue = ? AND task = ? ORDER BY run_at LIMIT 1`,
    queue,
    task,
  );
  for (let above = Number.POSITIVE_INFINITY, priorities = 0; priorities < 100; priorities++) {
    const first = db.get<{ priority: number; run_at: number }>(
      `SELECT priority, run_at FROM jobwarden_jobs INDEXED BY jobwarden_ready WHERE status = 'ready'
         AND losses < 2 AND queue = ? AND task = ? AND priority < ? ORDER BY priority DESC, run_at LIMIT 1`,
      queue,
      task,
      above,
    );
    if (!first) break;
    times.push(first.run_at);
    above = first.priority;
  }
  return times;
}

/** `Store.stats`. */
export function stats(tx: Transaction): StoreStats {
  const { db, now } = tx;
  const counts = readCounts(tx, {});
  const readySince = new Map<string, number>();
  for (const group of counts.filter(({ status }) => status === "ready")) {
    readySince.set(
      group.queue,
      Math.min(...readReadyTimes(tx, group), readySince.get(group.queue) ?? now),
    );
  }
  const meta = db.get("SELECT created, last_reset FROM jobwarden_meta") as Record<
    "created" | "last_reset",
    number
  >;
  const paused = db.values<string>("SELECT queue AS value FROM jobwarden_paused");
  return {
    now,
    since: meta.created,
    enqueued: tx.lastId - meta.last_reset,
    counts,
    readySince: [...readySince],
    paused,
  };
}
