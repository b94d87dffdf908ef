// The workers of `drain`, `runOne` and `run`. Each stops by itself when it has run what it was asked to.
import * as Deferred from "effect/Deferred";
import * as Effect from "effect/Effect";
import { hasCode, JobwardenError, now } from "../../base/index.js";
import { hasEnded, type Outcome } from "../../job/index.js";
import type { StoredJob } from "../jobs/job-handle.js";
import type { JobInfo } from "../jobs/job-info.js";
import type { Schedules } from "../schedules/schedules.js";
import type { Drained } from "./api.js";
import { ClaimPlanner } from "./claims/claim-planner.js";
import type { ExchangeResult, PlannedClaim } from "./claims/claim-tracker.js";
import type { JobExecutor } from "./execution/executor.js";
import { commonLoops } from "./loops/common-loops.js";
import { isolateLoops } from "./loops/maintenance.js";
import { runToPromise } from "./runtime/effects.js";
import type { WorkerCore } from "./worker.js";

/** What to run: every job that is ready, the next job, or the job with this id. */
type Target = "all" | "next" | { id: number; hasEnded: boolean };

/**
 * A store of version 1 cannot reopen and claim a job in one step, so the job is first retried with this delay,
 * which keeps other workers from claiming it. If our claim never comes, they get it after the delay.
 */
const RESERVATION = 30_000;

/** Fires the schedules that are due, and runs jobs until none is ready. */
export async function drainQueue(worker: WorkerCore, schedules: Schedules): Promise<Drained> {
  await runUntilDone(worker, "all", () => schedules.fire(0));
  return worker.claims.totals;
}

/** Makes one attempt at the next job, if one is ready. */
export async function runNextJob(
  worker: WorkerCore,
): Promise<{ job: StoredJob; outcome: Outcome<unknown> } | undefined> {
  const executor = await runUntilDone(worker, "next");
  if (!executor?.outcome) return undefined;
  return { job: worker.stored.handle(executor.id, executor.task.name), outcome: executor.outcome };
}

/** Makes one attempt at this job, even if it is delayed or `hadEnded`. */
export async function runGivenJob(
  worker: WorkerCore,
  job: StoredJob,
  hadEnded: boolean,
): Promise<Outcome<unknown>> {
  const reserve = async () => {
    if (hadEnded && !worker.client.isVersion2) await job.retry({ delay: RESERVATION });
  };
  const executor = await runUntilDone(worker, { id: Number(job.id), hasEnded: hadEnded }, reserve);
  if (executor?.outcome) return executor.outcome;
  const reason = explainNotClaimed(await job.info(), hadEnded);
  throw new JobwardenError("CONFLICT", `Job ${job.id} cannot run now: ${reason}`);
}

/** Starts the worker, and stops it when it is done. Resolves to the first job that it claimed. */
async function runUntilDone(
  worker: WorkerCore,
  target: Target,
  prepare?: () => Promise<unknown>,
): Promise<JobExecutor | undefined> {
  const planner = new ForegroundPlanner(worker, target);
  try {
    // `prepare` changes the store, so it waits until the handlers' modules are known to load.
    await Promise.all([...worker.isolates.keys()].map((host) => host.isReady || host.prepare()));
    await prepare?.();
    const loops = { ...commonLoops(worker, planner), ...isolateLoops(worker) };
    await worker.start(loops, (error, loop) => planner.onLoopError(error, loop));
    const exited = Effect.promise(() => worker.exited);
    await runToPromise(Effect.raceFirst(Deferred.await(planner.done), exited));
  } catch (error) {
    await worker.stop({ grace: 0 });
    throw error;
  }
  await worker.stop();
  return planner.firstClaimed;
}

/** Narrows the claims to the target, and notices when there is nothing left to do. */
class ForegroundPlanner extends ClaimPlanner {
  readonly done = Deferred.makeUnsafe<void, unknown>();
  firstClaimed: JobExecutor | undefined;
  readonly #target: Target;
  /** Whether nothing was running at the last claim, so that none of the worker's own limits hid a job. */
  #wasIdle = false;
  #failingSince: number | undefined;

  constructor(worker: WorkerCore, target: Target) {
    super(worker);
    this.#target = target;
    this.dispatcher.batches.mayWait = false;
  }

  override nextClaim(batchesOnly: boolean): PlannedClaim | null {
    const claim = super.nextClaim(batchesOnly);
    const target = this.#target;
    this.#wasIdle = this.worker.running.size === 0 && !this.isBatchClaim;
    if (!claim || target === "all" || this.dispatcher.isClosed) return claim;
    const oneJob = { ...claim, count: 1, spare: 0 };
    if (target === "next") return oneJob;
    return { ...oneJob, only: { id: target.id, early: true, reopen: target.hasEnded } };
  }

  override onClaimed(result: ExchangeResult, claim: PlannedClaim | null): void {
    const { answer, claimed } = result;
    const target = this.#target;
    const isFinal = !answer.more && answer.registered;
    this.firstClaimed ??= claimed[0];
    this.#failingSince = undefined;
    // A job that had ended gets only one attempt. The target says so, since a store of version 1 does not.
    if (typeof target === "object" && target.hasEnded) this.firstClaimed?.forbidRetry();
    // As after a retry, the children that failed with the job must wait again.
    if (claimed[0]?.job.wasReopened) void this.worker.client.advanceAfterChange();
    if (target !== "all" && (isFinal || claimed.length > 0)) this.dispatcher.isClosed = true;
    super.onClaimed(result, claim);
    const sawEverything = target !== "all" || (this.#wasIdle && (claim?.count ?? 0) > 0);
    if (isFinal && sawEverything && this.worker.claims.isSettled) {
      Deferred.doneUnsafe(this.done, Effect.void);
    }
  }

  /** A caller is waiting, so claims and module loads are not retried for ever, as a background worker's are. */
  onLoopError(error: unknown, loop: string): void {
    this.#failingSince ??= now();
    const isWithinRetryFor = now() - this.#failingSince < this.worker.client.settings.retryFor;
    const mayRecover = isWithinRetryFor && hasCode(error, "UNAVAILABLE");
    if ((loop === "claim" && !mayRecover) || loop.startsWith("isolate")) {
      Deferred.doneUnsafe(this.done, Effect.fail(error));
    } else this.worker.reportLoopError(error, loop);
  }
}

/** Why a job could not be claimed by its id. */
function explainNotClaimed(job: JobInfo, hadEnded: boolean): string {
  const { state, waitsFor, parents, unique, key } = job;
  if (hasEnded(state) && !hadEnded) {
    return "it has just expired, or has been ended by another caller";
  }
  if (waitsFor) return `it waits for its ${waitsFor}`;
  if (state === "running") return "it is running";
  if (state === "waiting") return "it is held back by its task's limits, or by a hold";
  const causes = [
    parents.length > 0 && "a parent that has not finished",
    unique !== undefined && "an unfinished job with the same unique key",
    key !== undefined && "its key",
    "its task's limits or a handler of it that has not returned",
  ];
  return `it is held back by ${causes.filter(Boolean).join(", ")}`;
}
