import { type Blocker, WAIT_FOR, Wait, type WaitOptions } from "../../actor/index.js";
import { ignore, NativePromise, type Undo } from "../../base/index.js";
import type { JobActor, Watcher } from "../job-actor.js";
import { ChainedPromise } from "./chained-promise.js";

function watch(wait: JobWait): Undo {
  wait.job.watch(wait);
  return ignore;
}

/** A wait for one job's value or outcome. Most jobs have one, so it is a single object with no closures. */
class JobWait extends Wait<unknown> implements Watcher {
  readonly job: JobActor;

  constructor(
    where: "await" | "outcome",
    job: JobActor,
    resolve: (value: unknown) => void,
    reject: (error: unknown) => void,
  ) {
    super(where, WAIT_FOR.answer, resolve, reject);
    this.job = job;
  }

  jobEnded(): void {
    const { job } = this;
    if (this.where === "outcome") this.resolve(job.toOutcome());
    else if (job.isFinished) this.resolve(job.result);
    else this.reject(job.error);
  }

  /** Turns a passive wait into a real one, because the caller has begun to await it. */
  activate(): void {
    if (!this.isPassive || !this.isPending || !this.caller) return;
    this.isPassive = false;
    try {
      this.job.refuseDeadlock(this.caller);
      this.lendSlot();
    } catch (error) {
      this.reject(error);
    }
  }

  override blockers(): Blocker[] {
    return this.job.blockers();
  }

  protected override unwatch(): void {
    this.job.unwatch(this);
  }
}

/** The promise of `job.await` or `job.outcome`. */
export function waitForJob(
  where: "await" | "outcome",
  job: JobActor,
  options: WaitOptions | undefined,
): Promise<unknown> {
  return new NativePromise((resolve, reject) =>
    new JobWait(where, job, resolve, reject).begin(options, watch),
  );
}

/** The promise that `catch`, `finally` or a `then` with one callback is chained to. */
export function followJob(job: JobActor): Promise<unknown> {
  let wait: JobWait | undefined;
  const promise = new NativePromise((resolve, reject) => {
    wait = new JobWait("await", job, resolve, reject);
    wait.isPassive = true;
    wait.begin(undefined, watch);
  });
  return wait?.caller ? new ChainedPromise(promise, () => wait?.activate()) : promise;
}
