import { afterThisTick, detached, ignore, JobwardenError, now } from "../../base/index.js";
import type { StoreClient } from "../client/store-client.js";
import { readStatus } from "../format/worker-status.js";
import type { CheckedJobOptions } from "../tasks/job-options.js";
import type { Task } from "../tasks/registry.js";

/**
 * The task options that take effect at the enqueue. A worker that defines them cannot apply them
 * later.
 */
const ENQUEUE_OPTIONS = ["unique", "key", "keyConcurrency", "keyRate", "queue"] as const;

/** Which of those options each task has, for its workers to publish. */
export function listEnqueueOptions(tasks: Task[]): Array<[task: string, options: string[]]> {
  return tasks.flatMap((task) => {
    const options = ENQUEUE_OPTIONS.filter((option) =>
      option === "queue" ? (task.queue ?? "default") !== "default" : task[option],
    );
    return options.length > 0 ? [[task.name, options] as [string, string[]]] : [];
  });
}

/** While jobs are being enqueued, the workers' options are read again this often. */
const CHECK_INTERVAL = 5000;

/** Bounds the memory when task names are generated, for example from ids. */
const MAX_TASKS = 1000;

/** Warns once for each task whose jobs are enqueued here without an option that its workers define. */
export class MissingOptionsCheck {
  /** Set while the workers are being read. It never rejects. */
  pending: Promise<void> | undefined;
  readonly #client: StoreClient;
  /** By task, the options that some enqueue has lacked. */
  readonly #lacking = new Map<string, Set<string>>();
  readonly #warned = new Set<string>();
  #nextCheck = 0;

  constructor(client: StoreClient) {
    this.#client = client;
  }

  /** Call it for each enqueue of a task that has no handler in this process. */
  check(task: Task, given: CheckedJobOptions): void {
    if (this.#warned.has(task.name)) return;
    const known = this.#lacking.get(task.name);
    if (!known && this.#lacking.size >= MAX_TASKS) return;
    const lacking = known ?? new Set();
    const before = lacking.size;
    for (const option of ENQUEUE_OPTIONS) {
      if (!(option in given) && task[option] === undefined) lacking.add(option);
    }
    this.#lacking.set(task.name, lacking);
    if (lacking.size === 0 || (lacking.size === before && now() < this.#nextCheck)) return;
    this.pending ??= detached(() => this.#compareWithWorkers().catch(ignore));
  }

  async #compareWithWorkers(): Promise<void> {
    try {
      // The enqueue may be inside the application's transaction.
      await new Promise<void>(afterThisTick);
      const workers = await this.#client.once((store) => store.workers());
      for (const { status } of workers) {
        for (const [task, options] of readStatus(status).internal.enqueueOptions ?? []) {
          this.#warnIfDropped(task, options);
        }
      }
    } finally {
      this.#nextCheck = now() + CHECK_INTERVAL;
      this.pending = undefined;
    }
  }

  #warnIfDropped(task: string, defined: string[]): void {
    const dropped = defined.filter((option) => this.#lacking.get(task)?.has(option));
    if (dropped.length === 0) return;
    this.#lacking.delete(task);
    this.#warned.add(task);
    const message =
      `Jobs of task "${task}" are enqueued here without the ${dropped.join(" and ")} that its workers define. ` +
      "Give createQueue the same definition in tasks (run can be left out), give the command line --tasks, " +
      "or give these options to enqueue";
    this.#client.reporter.reportError(
      "A task's options were not applied",
      new JobwardenError("INVALID", message),
    );
  }
}
