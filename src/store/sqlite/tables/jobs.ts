// Reads a job's row, and writes its status.
import type { JobStatus } from "../../index.js";
import type { JobFacts, Transition } from "../../rules/index.js";
import type { Value } from "../connection/database.js";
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

const BY_ID = `SELECT id, task, queue, status, failure, run_at AS runAt, expires, started, claims, losses,
  lease_round AS leaseRound, lax, open_parents AS openParents, bad_parents AS badParents,
  has_children AS hasChildren, key, turn FROM jobwarden_jobs WHERE id = ?`;

/** A job as it is now. Read it again after anything that may have let a key admit it. */
export function readRow({ db }: Transaction, id: number): Row | undefined {
  return db.get<Row>(BY_ID, id);
}

/**
 * An UPDATE that gives one job the status and the counters of a transition, and sets some more columns.
 * No other code changes the status of a stored job. The SQL is built once for each transition and status,
 * since binding the status as a parameter makes a drain measurably slower.
 */
export class StatusUpdate {
  readonly #toColumns: (status: JobStatus) => string;
  readonly #statements = new Map<Transition, Partial<Record<JobStatus, string>>>();

  /** `toColumns` gives the rest of the SET clause. */
  constructor(toColumns: (status: JobStatus) => string) {
    this.#toColumns = toColumns;
  }

  /** Also changes `job.status` and the counts. `status` comes from `nextStatus`, and `values` fill the SET clause. */
  run(
    tx: Transaction,
    job: CountedJob,
    transition: Transition,
    status: JobStatus,
    ...values: Value[]
  ): void {
    const sql = this.#statements.get(transition)?.[status] ?? this.#build(transition, status);
    tx.db.run(sql, ...values, job.id);
    tx.count(job, -1);
    job.status = status;
    tx.count(job, 1);
  }

  #build(transition: Transition, status: JobStatus): string {
    const { increments = [], resets = [] } = transition;
    const assignments = [
      `status = '${status}'`,
      ...increments.map((counter) => `${counter} = ${counter} + 1`),
      ...resets.map((counter) => `${counter} = 0`),
      this.#toColumns(status),
    ];
    const sql = `UPDATE jobwarden_jobs SET ${assignments.join(", ")} WHERE id = ?`;
    this.#statements.set(transition, { ...this.#statements.get(transition), [status]: sql });
    return sql;
  }
}

/** Makes a job blocked, delayed or ready. It takes the job's `runAt`. */
export const SET_WAITING = new StatusUpdate(() => "run_at = ?");
