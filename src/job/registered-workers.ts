import { isNormalExit, Process, type Ref, toProcess } from "../actor/index.js";
import { exited, hasMethods, ignore, type Undo } from "../base/index.js";

/** The actors and controllers that have said they are working on one job. */
export class RegisteredWorkers {
  readonly #workers = new Map<Process | AbortController, Undo>();
  readonly #onAllLost: (error: Error) => void;

  /** `onAllLost` is called when the last worker crashes, since nobody is left to end the job. */
  constructor(onAllLost: (error: Error) => void) {
    this.#onAllLost = onAllLost;
  }

  add(given: Ref | AbortController): void {
    const worker = hasMethods(given, "abort")
      ? (given as AbortController)
      : toProcess(given, "registerWorker: worker");
    if (this.#workers.has(worker)) return;
    this.#workers.set(worker, ignore);
    if (!(worker instanceof Process)) return;
    const undo = worker.onDown(() => {
      const wasLast = this.#workers.delete(worker) && this.#workers.size === 0;
      if (wasLast && !isNormalExit(worker.exitReason)) {
        // The job now carries the crash, to its awaiters or to a report of its own.
        worker.exitFailure?.markSeen();
        this.#onAllLost(exited(worker.label, worker.exitReason));
      }
    });
    if (!worker.isDown) this.#workers.set(worker, undo);
  }

  stopAll(): void {
    const workers = [...this.#workers];
    this.#workers.clear();
    for (const [worker, unwatch] of workers) {
      unwatch();
      if (worker instanceof Process) worker.exit("shutdown");
      else worker.abort();
    }
  }
}
