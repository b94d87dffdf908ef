import { deferCheck } from "../actor/index.js";
import { JobwardenError, plural } from "../base/index.js";

/** The error for an aborted handler that did not return within `abandonAfter`. */
export function abandonedError(job: string, cause: unknown): JobwardenError {
  const message = `${job} was aborted, and its handler is still running. Pass ctx.signal to whatever it awaits`;
  return new JobwardenError("ABANDONED", message, { cause });
}

/**
 * Collects the work that one stop cuts off and that nobody awaits, and reports it as a single
 * error.
 */
export class StopReport {
  readonly #label: string;
  readonly #report: (what: string, error: unknown) => void;
  #cancelled: Array<{ readonly wasSeen: boolean }> = [];
  #abandoned = 0;

  constructor(label: string, report: (what: string, error: unknown) => void) {
    this.#label = label;
    this.#report = report;
  }

  /**
   * Records a cancelled job. It is left out if it has an awaiter, subscriber or monitor by the time
   * of the report.
   */
  addCancelled(job: { readonly wasSeen: boolean }): void {
    if (!job.wasSeen) this.#cancelled.push(job);
  }

  /** Records an abandoned handler. */
  addAbandoned(): void {
    this.#abandoned++;
  }

  /** Sends the report, if there is anything to say, before the stop resolves. */
  sendSoon(): void {
    if (this.#cancelled.length + this.#abandoned > 0) deferCheck(() => this.send());
  }

  /** Sends the report now, if there is anything to say. */
  send(): void {
    const cancelled = this.#cancelled.filter((job) => !job.wasSeen).length;
    const abandoned = this.#abandoned;
    this.#cancelled = [];
    this.#abandoned = 0;
    const losses = [
      ...(cancelled > 0 ? [`cancelled ${plural(cancelled, "job")} that nobody awaited`] : []),
      ...(abandoned > 0 ? [`left ${plural(abandoned, "aborted handler")} running`] : []),
    ];
    if (losses.length === 0) return;
    const error = new JobwardenError(
      "STOPPED",
      `${this.#label} stopped, and ${losses.join(" and ")}`,
    );
    this.#report("Work was left undone", Object.assign(error, { cancelled, abandoned }));
  }
}
