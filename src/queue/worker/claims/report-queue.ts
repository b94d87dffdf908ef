import { encodeThrown, hasCode, now, resultRefused } from "../../../base/index.js";
import type { Report } from "../../../store/index.js";
import type { JobExecutor } from "../execution/executor.js";

/** How an attempt ended, on its way to the store. */
export interface PendingReport {
  readonly executor: JobExecutor;
  readonly report: Report;
}

/** One exchange sends at most this many reports, and about this many characters of results and errors. */
const MAX_REPORTS = 1000;
const MAX_SIZE = 16_000_000;

/** A report that the store failed to write is left out of exchanges for this many milliseconds. */
const DEFER_FOR = 1000;

/** With fewer reports, a second call to the store would cost more than it saves. */
const MIN_SENT_APART = 20;

/** Whether recording a report may let a waiting job start, by freeing a key, a task's slot or the job itself. */
function freesLimit({ executor: { job, task }, report }: PendingReport): boolean {
  return report.type !== "finished" || job.key !== null || task.concurrency !== undefined;
}

function reportSize(report: Report): number {
  if (report.type === "finished") return report.result?.length ?? 0;
  return report.type === "release" ? 0 : report.error.length;
}

/** The reports that the store has not acknowledged. One that it cannot write does not hold up the others. */
export class ReportQueue {
  #unsent: PendingReport[] = [];
  /** After a batch has failed, this many reports are sent one at a time, to find the one at fault. */
  #sendSingly = 0;
  #deferred: { reports: PendingReport[]; until: number } | undefined;

  /** Whether there is a report to send now. */
  get hasDue(): boolean {
    return this.#unsent.length > 0 || this.#isDeferredDue;
  }

  /** Whether there are many reports, and a claim has no reason to wait until they are recorded. */
  get canGoApart(): boolean {
    const unsent = this.#unsent;
    return unsent.length >= MIN_SENT_APART && this.#sendSingly === 0 && !unsent.some(freesLimit);
  }

  add(pending: PendingReport): void {
    this.#unsent.push(pending);
  }

  /** Removes and returns the reports for the next exchange. */
  takeBatch(): PendingReport[] {
    if (this.#isDeferredDue) {
      this.#unsent = [...this.#unsent, ...(this.#deferred?.reports ?? [])];
      this.#deferred = undefined;
    }
    const maxCount = Math.min(this.#sendSingly > 0 ? 1 : MAX_REPORTS, this.#unsent.length);
    let count = 0;
    for (let size = 0; count < maxCount && size < MAX_SIZE; count++) {
      size += reportSize((this.#unsent[count] as PendingReport).report);
    }
    this.#sendSingly = Math.max(0, this.#sendSingly - count);
    return this.#unsent.splice(0, count);
  }

  /** Takes back a batch whose exchange failed with `error`. */
  putBack(batch: PendingReport[], error: unknown): void {
    const only = batch.length === 1 ? batch[0] : undefined;
    if (hasCode(error, "UNAVAILABLE")) this.#unsent = [...batch, ...this.#unsent];
    else if (!only) {
      this.#sendSingly = Math.max(this.#sendSingly, batch.length);
      this.#unsent = [...this.#unsent, ...batch];
    } else if (hasCode(error, "TOO_LARGE") || hasCode(error, "INVALID")) this.#failJob(only, error);
    else {
      // The cause, such as a full disk, may pass. Meanwhile other reports and claims must go on.
      this.#deferred ??= { reports: [], until: now() + DEFER_FOR };
      this.#deferred.reports.push(only);
    }
  }

  get #isDeferredDue(): boolean {
    return this.#deferred !== undefined && now() >= this.#deferred.until;
  }

  /** The store will never accept this report, so the job fails with the store's error. */
  #failJob({ executor, report: { id, claim, type } }: PendingReport, error: unknown): void {
    const failure = type === "finished" ? resultRefused(error) : error;
    executor.outcome = { status: "failed", error: failure };
    this.add({ executor, report: { id, claim, type: "failed", error: encodeThrown(failure) } });
  }
}
