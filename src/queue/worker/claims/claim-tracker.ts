import { decode, errorMessage, formatDuration, now } from "../../../base/index.js";
import {
  type Claim,
  type ClaimedJob,
  type ClaimRequest,
  type Exchanged,
  type Hold,
  MAX_ANSWER_BYTES,
  type Report,
} from "../../../store/index.js";
import { aboutJob, toJobLabel } from "../../client/events.js";
import { claimLostError } from "../../client/refusals.js";
import type { Task } from "../../tasks/registry.js";
import { type ExecutorOwner, JobExecutor } from "../execution/executor.js";
import { RateMeter } from "./rate-meter.js";
import { type PendingReport, ReportQueue } from "./report-queue.js";
import { type AttemptEnd, TaskMeter } from "./task-meter.js";

/** A `ClaimRequest` without the fields that the tracker adds. */
export type PlannedClaim = Omit<ClaimRequest, "worker" | "round" | "maxBytes">;

/** The store's answer to an exchange, and an executor for each job that it claimed. */
export interface ExchangeResult {
  answer: Exchanged;
  claimed: JobExecutor[];
}

/** Undefined for a release that neither counts nor has an event, such as a snooze. */
function toAttemptEnd(report: Report): AttemptEnd | undefined {
  if (report.type === "release") return report.isPostponed && "postponed";
  return report.type === "retry" ? "retried" : report.type;
}

/** Tracks each of a worker's claims, from the exchange that makes it to the one that records how it ended. */
export class ClaimTracker {
  /** One for each claim that the store has not yet been told the end of. */
  readonly executors = new Set<JobExecutor>();
  readonly totals = { finished: 0, failed: 0, retried: 0 };
  readonly recent = new TaskMeter();
  readonly #worker: ExecutorOwner;
  readonly #printsFailures: boolean;
  readonly #tasks: Map<string, Task>;
  readonly #reports = new ReportQueue();
  readonly #rate = new RateMeter();
  /** The holds of reports that the store has not answered yet. */
  readonly #pendingHolds = new Map<JobExecutor, Hold>();
  /** Exchanges are numbered. These are the ones that have not been answered. */
  readonly #roundsInFlight = new Set<number>();
  #lastRound = 0;
  /** Set while an exchange is unanswered, or after one has failed. */
  #trouble: { waitingSince: number } | { error: unknown } | undefined;

  constructor(worker: ExecutorOwner, printsFailures: boolean) {
    this.#worker = worker;
    this.#printsFailures = printsFailures;
    this.#tasks = new Map(worker.settings.tasks.map((task) => [task.name, task]));
  }

  get hasReports(): boolean {
    return this.#reports.hasDue;
  }

  /** Whether the reports should go in an exchange of their own, at the same time as a claim. */
  get sendsReportsApart(): boolean {
    return !this.#worker.client.isLocal && this.#reports.canGoApart;
  }

  /** True when the end of every claim has been recorded, and no exchange is in flight. */
  get isSettled(): boolean {
    return this.executors.size === 0 && this.#roundsInFlight.size === 0;
  }

  /**
   * For a heartbeat: the claims that the worker holds, and the last round up to which it has every answer.
   * The store frees any other claim from those rounds, whose reply must have been lost.
   */
  get held(): { round: number; holding: Claim[] } {
    return {
      round: Math.min(this.#lastRound + 1, ...this.#roundsInFlight) - 1,
      holding: Array.from(this.executors, ({ job }) => ({ id: job.id, claim: job.claim })),
    };
  }

  /** Why exchanges are not working, if they are not. It completes a sentence about the worker. */
  get problem(): string | undefined {
    const trouble = this.#trouble;
    if (!trouble) return undefined;
    if ("error" in trouble) return `cannot claim or record jobs: ${errorMessage(trouble.error)}`;
    const waited = now() - trouble.waitingSince;
    const isTooLong = waited > this.#worker.settings.missingAfter;
    return isTooLong ? `has waited ${formatDuration(waited)} for the store` : undefined;
  }

  /** Forgets a failed exchange. Call it when the worker has nothing to exchange, and so cannot find out more. */
  clearProblem(): void {
    this.#trouble = undefined;
  }

  stats() {
    return { ...this.totals, jobsPerSecond: this.#rate.perSecond };
  }

  /** Remembers the hold of an executor's report until the store has it. */
  addHold(executor: JobExecutor, hold: Hold): void {
    this.#pendingHolds.set(executor, hold);
  }

  /** Whether such a hold applies to a job. */
  isOnHold({ task, key }: ClaimedJob): boolean {
    if (this.#pendingHolds.size === 0) return false;
    return [...this.#pendingHolds].some(([{ job }, { scope }]) =>
      scope === "task" ? job.task === task : key !== null && job.key === key,
    );
  }

  /** Queues a report for the next exchange. */
  addReport(executor: JobExecutor, report: Report): void {
    this.#reports.add({ executor, report });
  }

  /** Sends reports and claims jobs, in one round trip. If it fails, the reports go with the next one. */
  async exchange(claim: PlannedClaim | null, withReports: boolean): Promise<ExchangeResult> {
    const worker = this.#worker;
    const batch = withReports ? this.#reports.takeBatch() : [];
    const round = ++this.#lastRound;
    this.#roundsInFlight.add(round);
    this.#trouble ??= { waitingSince: now() };
    try {
      const request = claim && { ...claim, worker: worker.id, round, maxBytes: MAX_ANSWER_BYTES };
      const reports = batch.map(({ report }) => report);
      const answer = await worker.client.once((store) => store.exchange(reports, request));
      const claimed = answer.jobs.map(
        (job) => new JobExecutor(worker, job, this.#tasks.get(job.task) as Task, answer.now),
      );
      for (const executor of claimed) this.executors.add(executor);
      for (const [index, pending] of batch.entries()) {
        this.#acknowledge(pending, answer.accepted[index] === true);
      }
      if (answer.hasEndings) void worker.client.endings.take();
      this.#trouble = undefined;
      return { answer, claimed };
    } catch (error) {
      this.#reports.putBack(batch, error);
      this.#trouble = { error };
      throw error;
    } finally {
      this.#roundsInFlight.delete(round);
    }
  }

  /** Ends a claim. A report is not accepted if the job had been cancelled, or given to another worker. */
  #acknowledge({ executor, report }: PendingReport, isAccepted: boolean): void {
    this.executors.delete(executor);
    if (this.#pendingHolds.size > 0) this.#pendingHolds.delete(executor);
    const end = toAttemptEnd(report);
    if (end && isAccepted) this.#onRecorded(executor, report, end);
    else if (end) executor.outcome = { status: "cancelled", reason: claimLostError(report.id) };
    executor.onAnswer?.(isAccepted);
  }

  /** Counts an attempt that the store has recorded, and tells this process's awaiters, subscribers and listeners. */
  #onRecorded(executor: JobExecutor, report: Report, end: AttemptEnd): void {
    const { client, stored } = this.#worker;
    const { id, type } = report;
    const { job, outcome } = executor;
    this.totals[end === "postponed" ? "retried" : end]++;
    this.#rate.count();
    this.recent.count(job.task, end, executor.duration);
    if (type === "failed" && outcome?.status === "failed" && this.#printsFailures) {
      client.reporter.reportFailure(toJobLabel(job), outcome.error);
    }
    if (type === "finished" || type === "failed") {
      const result = type === "finished" ? report.result : report.error;
      stored.results.poller.publish(id, {
        id,
        status: type,
        result,
        failure: null,
        overdue: false,
      });
    }
    // Its children may have failed with it.
    if (type === "failed") client.hint("ended");
    stored.subscriptions.poller.refresh(id);
    if (client.reporter.events.hasListeners) this.#emit(executor, report);
  }

  #emit({ job, outcome, duration, attempt }: JobExecutor, report: Report): void {
    const { events } = this.#worker.client.reporter;
    const about = { ...aboutJob(job), worker: this.#worker.id, duration };
    const error = outcome?.status === "failed" ? outcome.error : undefined;
    switch (report.type) {
      case "finished":
        return events.emit({ type: "finished", value: decode(report.result), ...about });
      case "failed":
        return events.emit({ type: "failed", error, input: decode(job.input), ...about });
      default: {
        const retry = { attempt: attempt.number, error, delay: report.delay };
        const postponed = report.type === "release" && { isPostponed: true as const };
        return events.emit({ type: "retrying", ...retry, ...postponed, ...about });
      }
    }
  }
}
