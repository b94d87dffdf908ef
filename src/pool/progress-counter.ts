import { guarded } from "../base/index.js";
import type { JobActor, Outcome } from "../job/index.js";
import type { BatchProgress } from "./options.js";
import type { SubmissionObserver } from "./submission.js";

/** Counts the jobs of a batch as they end, for its `onProgress`. */
export class ProgressCounter implements SubmissionObserver {
  readonly counts: BatchProgress;
  readonly #onProgress: (progress: BatchProgress) => unknown;

  constructor(total: number | undefined, onProgress: (progress: BatchProgress) => unknown) {
    this.counts = { total, finished: 0, failed: 0, cancelled: 0 };
    this.#onProgress = onProgress;
  }

  jobEnded(job: JobActor): void {
    this.counts[job.state as Outcome<unknown>["status"]]++;
    guarded(
      () => this.#onProgress({ ...this.counts }),
      (error) => job.report("onProgress threw", error),
    );
  }
}
