// Reads a job's row, and writes its status.
import type { JobStatus } from "../../index.js";
import type { JobFacts, Transition } from "../../rules/index.js";
import type { Transaction } from "../connection/transaction.js";

/** The columns that decide what happens to a job next. Flags are 0 or 1. */
export interface Row extends JobFacts {
  queue: string;
  claims: number;
  /** Null unless the job has a lease. */
  leaseRound: number | null;
  lax: number;
  hasChildren: number;
  key: string | null;
  turn: number | null;
}

/** What is needed to change a job's status and keep the counts right. */
export type CountedJob = Pick<Row, "id" | "queue" | "task" | "status">;

/** The row comes as JSON, since parsing that is quicker than having the driver build an object. */
const BY_ID = `SELECT json_object('id', id, 'task', task, 'queue', queue, 'status', status,
    'failure', failure, 'runAt', run_at, 'expires', expires, 'started', started, 'claims', claims,
    'losses', losses, 'leaseRound', lease_round, 'lax', lax, 'openParents', open_parents,
    'badParents', bad_parents, 'hasChildren', has_children, 'key', key, 'turn', turn) AS json
  FROM jobwarden_jobs WHERE id = ?`;

/** A job as it is now. Read it again after anything that may have let a key admit it. */
export function readRow({ db }: Transaction, id: number): Row | undefined {
  const row = db.get<{ json: string }>(BY_ID, id);
  return row && JSON.parse(row.json);
}

/**
 * An UPDATE that gives jobs the status and the counters of a transition, and sets some more columns.
 * No other code changes the status of a stored job. The SQL is built once for each transition and status,
 * since binding the status as a parameter makes a drain measurably slower.
 */
export class StatusUpdate {
  readonly #toColumns: (status: JobStatus, transition: Transition) => string;
  readonly #selection: string;
  readonly #statements = new Map<Transition, Partial<Record<JobStatus, string>>>();

  /** `toColumns` gives the rest of the SET clause. `selection` follows that clause, and has one parameter. */
  constructor(
    toColumns: (status: JobStatus, transition: Transition) => string,
    selection = "WHERE id = ?",
  ) {
    this.#selection = selection;
    this.#toColumns = toColumns;
  }

  /**
   * Changes `job.status` and the counts, and returns the SQL that the caller must run. Its parameters are
   * those of the SET clause, and then that of `selection`. `status` comes from `nextStatus`.
   */
  prepare(tx: Transaction, job: CountedJob, transition: Transition, status: JobStatus): string {
    tx.recount(job, status);
    job.status = status;
    return this.#statements.get(transition)?.[status] ?? this.#build(transition, status);
  }

  #build(transition: Transition, status: JobStatus): string {
    const { increments = [], resets = [] } = transition;
    const assignments = [
      `status = '${status}'`,
      ...increments.map((counter) => `${counter} = ${counter} + 1`),
      ...resets.map((counter) => `${counter} = 0`),
      this.#toColumns(status, transition),
    ];
    const sql = `UPDATE jobwarden_jobs SET ${assignments.join(", ")} ${this.#selection}`;
    this.#statements.set(transition, { ...this.#statements.get(transition), [status]: sql });
    return sql;
  }
}

/** Makes a job blocked, delayed or ready. Its parameter is the job's `runAt`. */
export const SET_WAITING = new StatusUpdate(() => "run_at = ?");
