// Submits single jobs to pools, and records each job and who awaits, links to or subscribes to it.
import { createPool } from "jobwarden";
import { handle, Limits } from "./handlers.js";
import { isEndless } from "./isolates.js";
import { Retries } from "./retries.js";
import { Service } from "./service.js";

export function startPool(app, { hasMiddleware = false, ...options }) {
  const pool = new Service(app, "pool");
  pool.defaults = options.defaults;
  pool.limits = new Limits(pool, options);
  const middleware = hasMiddleware ? [(_, ctx, next) => next({ ...ctx })] : [];
  pool.ref = createPool({ ...options, middleware, onError: pool.onError });
  // This event gives a handle even for `perform` jobs. Listening on a pool does not count as
  // receiving a job's failure.
  pool.ref.on("enqueued", ({ job }) => {
    pool.lastEnqueued = job;
  });
  return pool;
}

/**
 * Returns the retry and timeout options to give a job, in a pool with these `defaults`. A job that
 * makes an endless thread call always gets a timeout.
 */
export function attemptOptions(plan, defaults?) {
  const { attempts, backoff, timeout, maxPostponements, usesDefaults, handler } = plan;
  const own = defaults && usesDefaults ? {} : { attempts, backoff, timeout, maxPostponements };
  return isEndless(handler?.thread) ? { ...own, timeout: timeout ?? 60 } : own;
}

/**
 * Calls `submit`, which returns a job, and records that job. Returns false if the service refused
 * it.
 */
export function submitAndRecord(caller, service, job, submit) {
  const { recorder, jobs, openJobs } = caller.app;
  try {
    job.ref = submit();
  } catch (error) {
    recorder.check(
      error.code === "STOPPED" && service.isStopping,
      "a job was refused for no valid reason",
      error.stack,
    );
    recorder.markReached("a stopping service refused a job");
    return false;
  }
  Object.assign(job, { service, name: `job ${jobs.push(job)} of ${service.name}`, awaiters: [] });
  openJobs.add(job);
  if (job.owner?.hasFailed) {
    job.owner.hasSubmittedAfterFailure = true;
    recorder.markReached("a failed caller submitted a job");
    recorder.check(job.ref.state === "cancelled", "a failed caller's new job ran", job.name);
  } else if (job.owner?.signal?.aborted) job.isFromFinally = true;
  return true;
}

export async function awaitJob(caller, job, options?) {
  const { recorder } = caller.app;
  const awaiter = { caller, isWaiting: true };
  job.awaiters.push(awaiter);
  const { value, error } = await caller.wait(job.name, () => job.ref.outcome(options));
  awaiter.isWaiting = false;
  if (error?.code === "AWAIT_TIMEOUT") recorder.markReached("a wait timed out");
  if (error?.code === "EXITED" && error.cause === "killed") caller.wasKilledInWait = true;
  if (!value) return;
  if (!caller.wasAliveAt(job.endedIn ?? recorder.moment)) {
    if (value.status === "failed") recorder.markReached("a job failed after its awaiter had");
    return;
  }
  job.isDelivered = true;
  if (value.status === "failed") recorder.markDelivered(value.error);
}

/** Awaits, subscribes to, links to or monitors a new job, as `use` says. */
export async function useJob(caller, job, use) {
  const { recorder } = caller.app;
  if (use === "await") await awaitJob(caller, job);
  else if (use === "await briefly") await awaitJob(caller, job, { timeout: 15 });
  else if (use === "subscribe") {
    job.isSubscribed = true;
    job.ref.subscribe((event) => {
      if (event.type === job.ref.state) job.isDelivered = true;
      if (event.type === "failed") recorder.markDelivered(event.error);
    });
  } else if (use === "link" || use === "monitor") caller.linkOrMonitor?.(job, use);
}

/** Submits a unique job, which a second caller shares and leaves. The job must go on as if it had not. */
function submitShared(pool, run, options, recorder) {
  const unique = `name ${++recorder.sequence}`;
  const own = pool.ref.asyncPerform(run, { ...options, unique });
  if (!own.isAlive) return own;
  const other = pool.ref.asyncPerform(() => recorder.check(false, "a shared job ran twice"), {
    unique,
    link: false,
  });
  recorder.check(other.id === own.id, "a unique job was not shared");
  other.cancel("left");
  recorder.markReached("a caller left a shared job");
  return own;
}

export async function submitJob(caller, action) {
  const { kind, key, delay, link, handler } = action;
  const pool = caller.app.pickService(action.pick, "pool");
  const isOwned = kind === "asyncPerform" && link !== false;
  const own = attemptOptions(action, pool.defaults);
  const retries = new Retries(caller.app, own, pool.defaults);
  const job = { key, retries, owner: isOwned ? caller : undefined };
  const run = async (ctx) => {
    await handle(pool.limits, handler, job, ctx);
    job.hasRun = true;
  };
  const options = { key, delay, ...own };
  const isAccepted = submitAndRecord(caller, pool, job, () => {
    if (action.isShared) return submitShared(pool, run, { ...options, link }, caller.app.recorder);
    if (kind === "asyncPerform") return pool.ref.asyncPerform(run, { ...options, link });
    pool.ref.perform(run, options);
    return pool.lastEnqueued;
  });
  if (isAccepted) await useJob(caller, job, action.use);
}

/**
 * Makes a handler deadlock: it awaits its own job, or `stop` or `idle` of the service that runs it.
 */
export async function waitOnOwnJob(attempt, pick, job) {
  const { ref, kind } = attempt.limits.service;
  if (attempt.hasFailed) return;
  if (kind === "pipeline") await attempt.waitOnSelf("its own pipeline's stop", () => ref.stop());
  else if (pick % 4 === 0) await attempt.waitOnSelf("its own pool's stop", () => ref.stop());
  else if (pick % 4 === 1 || !job.ref)
    await attempt.waitOnSelf("its own pool's idle", () => ref.idle());
  else {
    const awaiter = { caller: attempt, isWaiting: true };
    job.awaiters.push(awaiter);
    await attempt.waitOnSelf("its own job", () => job.ref.outcome());
    awaiter.isWaiting = false;
  }
}
