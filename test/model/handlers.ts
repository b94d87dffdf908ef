// The handler of every job and stage in the model. It follows its plan, and checks that the limits
// of its pool or stage hold.
import { RetryAfterError } from "jobwarden";
import { Caller } from "./caller.js";
import { callThread } from "./isolates.js";
import { unwrap } from "./recorder.js";
import { sleep } from "./time.js";

const CLEAN_UP_MS = 40;
const POSTPONEMENT_MS = 25;

/** The limits of one pool or stage, and the attempts that count against them. */
export class Limits {
  #running = new Set();
  #starts = [];
  #holds = [];

  constructor(service, options) {
    this.service = service;
    this.options = options;
  }

  enter(attempt) {
    const { recorder, time } = this.service.app;
    const { rate, keyRate, keyConcurrency } = this.options;
    this.#running.add(attempt);
    this.checkSize();
    if (attempt.key !== undefined) {
      const holders = this.#counted().filter(({ key }) => key === attempt.key).length;
      recorder.check(holders <= keyConcurrency, "keyConcurrency was exceeded", this.service.name);
    }
    this.#starts = [...this.#starts.slice(-100), { at: time.now, key: attempt.key }];
    this.#checkRate("rate", rate, this.#starts);
    if (attempt.key !== undefined)
      this.#checkRate(
        "keyRate",
        keyRate,
        this.#starts.filter(({ key }) => key === attempt.key),
      );
    for (const { hold, key, until } of this.#holds) {
      if (hold === "key" && (key === undefined || key !== attempt.key)) continue;
      recorder.check(time.now >= until, "a job started during a hold", this.service.name);
      if (time.now === until) recorder.markReached(`a job started as a hold ended (${hold})`);
    }
  }

  addHold(hold, key) {
    const { now } = this.service.app.time;
    this.#holds = [
      ...this.#holds.filter(({ until }) => until >= now),
      { hold, key, until: now + POSTPONEMENT_MS },
    ];
  }

  checkSize() {
    const { recorder } = this.service.app;
    const working = this.#counted().filter(({ hasLentSlot }) => !hasLentSlot).length;
    recorder.check(working <= this.options.size, "size was exceeded", this.service.name);
    if (working > 0 && this.#counted().length > this.options.size)
      recorder.markReached("a slot was lent");
  }

  leave(attempt) {
    this.#running.delete(attempt);
  }

  #checkRate(name, rate, starts) {
    if (!rate) return;
    const { recorder, time } = this.service.app;
    const count = starts.filter(({ at }) => time.now - at < rate.per).length;
    recorder.check(count <= rate.limit, `${name} was exceeded`, this.service.name);
    if (count === rate.limit) recorder.markReached(`a ${name} limit was reached`);
  }

  #counted() {
    const { now } = this.service.app.time;
    return [...this.#running].filter((each) => !each.wasAbandonedBy(now));
  }
}

class Attempt extends Caller {
  /**
   * True while the attempt waits for other jobs. Stays true once such a wait has been interrupted.
   */
  hasLentSlot = false;

  constructor(limits, ctx, { key, owner, isLast }) {
    const { app } = limits.service;
    super(app, `a handler of ${limits.service.name}`, ctx.signal);
    this.limits = limits;
    this.key = key;
    this.actor = owner?.actor;
    limits.service.attempts.push(this);
    this.onAbort((reason) => {
      this.markFailed();
      // If attempts remain, a timeout or a linked job's failure causes a retry and need not be
      // delivered.
      if (!isLast)
        for (const each of unwrap(reason)) app.recorder.getFailureRecord(each).isRetried = true;
      else if (reason.code === "JOB_TIMEOUT")
        app.recorder.getFailureRecord(reason).mustBeDelivered = true;
      if (reason.code === "JOB_TIMEOUT") app.recorder.markReached("an attempt timed out");
    });
  }

  wasAbandonedBy(time) {
    return time - this.abortedAt >= this.limits.options.abandonAfter;
  }
}

async function doActions(attempt, actions, job) {
  let wasInterrupted = false;
  for (const action of actions) {
    attempt.hasLentSlot = true;
    await attempt.app.perform(attempt, action, job);
    // In these cases the handler resumes at once, even if another job is still using its slot.
    wasInterrupted ||= attempt.hasFailed || action.use === "await briefly";
    wasInterrupted ||= action.kind === "waitOnSelf";
    attempt.hasLentSlot = wasInterrupted;
    attempt.limits.checkSize();
  }
}

/** Submits a job from the attempt's async context after it has returned, as a socket's listener would. */
async function submitFromListener(attempt, ms) {
  const { app } = attempt;
  await sleep(ms);
  const isOwned = attempt.hasFailed && ms < 100;
  if (attempt.hasFailed && !isOwned)
    app.recorder.markReached("a listener outlived a failed attempt");
  const handler = { ms: 0, failures: 0, onAbort: "return", actions: [] };
  const action = { kind: "asyncPerform", pick: 0, use: "forget", attempts: 1, handler };
  await app.perform(isOwned ? attempt : app.driver, action);
}

/** Ends the attempt with a `RetryAfterError`. Its hold counts only if nothing else ends the attempt first. */
function postpone(attempt, ctx, { hold }) {
  const error = new RetryAfterError(POSTPONEMENT_MS, { hold });
  ctx.signal.addEventListener("abort", () => {
    if (hold && ctx.signal.reason === error) attempt.limits.addHold(hold, attempt.key);
  });
  throw error;
}

/** Runs one attempt. `job` has its `key`, `retries` and `owner`, and a `ref` if it has a handle. */
export async function handle(limits, plan, job, ctx) {
  const { app } = limits.service;
  const { recorder } = app;
  const { signal } = ctx;
  const { retries } = job;
  const number = ctx.attempt;
  const startedAt = app.time.now;
  const isLast = number === retries.options.attempts;
  const attempt = new Attempt(limits, ctx, { ...job, isLast });
  retries.checkStart(ctx, job.isLinked);
  if (ctx.attempt > 1) recorder.markReached("a job was retried");
  limits.enter(attempt);
  try {
    await sleep(plan.ms, plan.onAbort === "ignore" ? undefined : signal);
    if (plan.thread && !signal.aborted) await callThread(attempt, plan.thread, ctx, isLast);
    if (!signal.aborted || plan.onAbort !== "return") await doActions(attempt, plan.actions, job);
    if (signal.aborted) {
      if (plan.onAbort.endsWith("clean up")) await sleep(CLEAN_UP_MS);
      if (plan.onAbort !== "fail to clean up") throw signal.reason;
      recorder.markReached("an aborted handler threw a real error");
      throw recorder.createError("a failed rollback");
    }
    if (retries.retryAfterErrors < plan.postponement?.times) {
      retries.retryAfterErrors++;
      postpone(attempt, ctx, plan.postponement);
    }
    if (ctx.attempt <= plan.failures)
      throw recorder.createError("a failed attempt", { mustBeDelivered: isLast });
  } catch (error) {
    // The error counts only if nothing else ends the attempt first.
    signal.addEventListener("abort", () => {
      if (signal.reason === error) retries.recordError(number, error);
    });
    throw error;
  } finally {
    // A handler with actions can also be aborted by the timeout of a job that is linked to it.
    const hasTimedOut = signal.reason?.code === "JOB_TIMEOUT" && plan.actions.length === 0;
    retries.checkDuration((attempt.abortedAt ?? app.time.now) - startedAt, hasTimedOut);
    limits.leave(attempt);
    attempt.markReturned();
    if (plan.listenerAfter) app.begin(() => submitFromListener(attempt, plan.listenerAfter));
  }
}
