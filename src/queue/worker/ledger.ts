import { decode, encodeThrown, hasCode, now, resultRefused } from "../../base/index.js";
import {
  type Claim,
  type ClaimRequest,
  type Exchanged,
  MOST_BYTES,
  type Report,
} from "../../store/index.js";
import { labelOf } from "../events.js";
import { errorOf } from "../refusals.js";
import type { Task } from "../tasks.js";
import { Gauge } from "./gauge.js";
import { Run, type RunOwner } from "./run.js";

/** A claim request, less what the ledger adds. */
export type Wanted = Omit<ClaimRequest, "worker" | "round" | "maxBytes">;

/** The most that one exchange reports: so many jobs, or about so many characters of results and errors. */
const MOST = { reports: 1000, size: 16_000_000 };

/** A report that the store would not take is left out of exchanges for this long. */
const SET_ASIDE_FOR = 1000;

/** A worker's claims, from the exchange that brings each to the one that records its end. */
export class Ledger {
  readonly runs = new Set<Run>();
  readonly totals = { finished: 0, failed: 0, retried: 0 };
  readonly gauge = new Gauge();
  readonly #owner: RunOwner;
  readonly #tasks: Map<string, Task>;
  readonly #inFlight = new Set<number>();
  #unsent: Array<[Run, Report]> = [];
  #lastRound = 0;
  /** After a write that failed for a reason of its own, reports go singly until the culprit is found. */
  #singly = 0;
  #setAside: { reports: Array<[Run, Report]>; until: number } | undefined;

  constructor(owner: RunOwner, tasks: Task[]) {
    this.#owner = owner;
    this.#tasks = new Map(tasks.map((task) => [task.name, task]));
  }

  get hasReports(): boolean {
    return this.#unsent.length > 0 || this.#isAsideDue;
  }

  /** Whether the store knows all that there is to know, and has nothing on its way here. */
  get isSettled(): boolean {
    return this.runs.size === 0 && this.#inFlight.size === 0;
  }

  /** What a heartbeat says, for the store to free the claims whose reply was lost. */
  get account(): { round: number; holding: Claim[] } {
    const round = Math.min(this.#lastRound + 1, ...this.#inFlight) - 1;
    return {
      round,
      holding: Array.from(this.runs, ({ job }) => ({ id: job.id, claim: job.claim })),
    };
  }

  add(run: Run, report: Report): void {
    this.#unsent.push([run, report]);
  }

  /** Sends reports and claims jobs, in one round trip. If it fails, the reports go with the next. */
  async exchange(wanted: Wanted | null): Promise<{ answer: Exchanged; claimed: Run[] }> {
    const owner = this.#owner;
    const sending = this.#takeReports();
    const round = ++this.#lastRound;
    this.#inFlight.add(round);
    try {
      const request = wanted && { ...wanted, worker: owner.id, round, maxBytes: MOST_BYTES };
      const reports = sending.map(([, report]) => report);
      const answer = await owner.parts.backend.once((store) => store.exchange(reports, request));
      const claimed = answer.jobs.map(
        (job) => new Run(owner, job, this.#tasks.get(job.task) as Task, answer.now),
      );
      for (const run of claimed) this.runs.add(run);
      for (const [index, [run, report]] of sending.entries())
        this.#answered(run, report, answer.accepted[index] === true);
      if (answer.hasEndings) void owner.parts.backend.endings.take();
      return { answer, claimed };
    } catch (error) {
      this.#putBack(sending, error);
      throw error;
    } finally {
      this.#inFlight.delete(round);
    }
  }

  get #isAsideDue(): boolean {
    return this.#setAside !== undefined && now() >= this.#setAside.until;
  }

  #takeReports(): Array<[Run, Report]> {
    if (this.#isAsideDue) {
      this.#unsent = [...this.#unsent, ...(this.#setAside?.reports ?? [])];
      this.#setAside = undefined;
    }
    const most = this.#singly > 0 ? 1 : MOST.reports;
    let count = 0;
    for (let size = 0; count < most && size < MOST.size && count < this.#unsent.length; count++) {
      const [, report] = this.#unsent[count] as [Run, Report];
      if (report.type === "finished") size += report.result?.length ?? 0;
      else if (report.type !== "release") size += report.error.length;
    }
    this.#singly = Math.max(0, this.#singly - count);
    return this.#unsent.splice(0, count);
  }

  #putBack(sending: Array<[Run, Report]>, error: unknown): void {
    const [only, ...others] = sending;
    const isRefused = hasCode(error, "TOO_LARGE") || hasCode(error, "INVALID");
    if (isRefused && only && others.length === 0) {
      const [run, { id, claim, type }] = only;
      const failure = type === "finished" ? resultRefused(error) : error;
      run.outcome = { status: "failed", error: failure };
      this.#unsent.push([run, { id, claim, type: "failed", error: encodeThrown(failure) }]);
    } else if (hasCode(error, "UNAVAILABLE")) this.#unsent = [...sending, ...this.#unsent];
    else if (only && others.length === 0) {
      // It is kept, since a full disk may pass, but must not hold up other reports and claims.
      this.#setAside ??= { reports: [], until: now() + SET_ASIDE_FOR };
      this.#setAside.reports.push(only);
    } else {
      this.#singly = Math.max(this.#singly, sending.length);
      this.#unsent = [...this.#unsent, ...sending];
    }
  }

  #answered(run: Run, report: Report, accepted: boolean): void {
    const { awaits, subscriptions, backend } = this.#owner.parts;
    const { id, type } = report;
    this.runs.delete(run);
    if (!accepted && type !== "release")
      run.outcome = { status: "cancelled", reason: errorOf(`Job ${id}`, { refused: "fenced" }) };
    if (accepted && type !== "release") {
      this.totals[type === "retry" ? "retried" : type]++;
      this.gauge.count();
      if (run.outcome?.status === "failed" && type === "failed" && !this.#owner.returnsOutcomes) {
        backend.endings.reportFailure(labelOf(run.job), run.outcome.error);
      }
      if (type !== "retry") {
        const result = report.type === "finished" ? report.result : report.error;
        awaits.lookout.tell(id, { id, status: type, result, failure: null, overdue: false });
      }
      // Its children may have failed with it.
      if (type === "failed") backend.hint("ended");
      subscriptions.lookout.refresh(id);
      if (backend.events.hasListeners) this.#announce(run, report);
    }
    run.onAnswer?.(accepted);
  }

  #announce({ job, outcome, duration, attempt }: Run, report: Report): void {
    const { events } = this.#owner.parts.backend;
    const about = { job: labelOf(job), worker: this.#owner.id, duration };
    const error = outcome?.status === "failed" ? outcome.error : undefined;
    if (report.type === "finished")
      events.emit({ type: "finished", value: decode(report.result), ...about });
    if (report.type === "failed") events.emit({ type: "failed", error, ...about });
    if (report.type === "retry")
      events.emit({
        type: "retrying",
        attempt: attempt.number,
        error,
        delay: report.delay,
        ...about,
      });
  }
}
