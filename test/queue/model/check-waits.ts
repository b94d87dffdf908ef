// Checks holds, sleeps, messages and unique periods.
import { findLogEntries, hasEnded } from "./job-records.js";
import { TIMES } from "./jobs.js";

/** The holds that apply to a job now. */
export function findHolds(harness, { task, key }) {
  const applies = (hold) => (hold.scope === "all" ? hold.task === task : key && hold.key === key);
  return harness.holds.filter((hold) => hold.until > harness.clock.now && applies(hold));
}

export function checkHolds(harness) {
  for (const { type, attempt, hold } of harness.log) {
    if (!attempt) continue;
    const job = harness.jobs.get(attempt.id);
    const { task, key } = job;
    if (type === "postponed") {
      const until = harness.clock.now + TIMES.postponement;
      if (hold) harness.holds.push({ scope: hold, task, key, until, worker: attempt.worker });
      harness.markReached("a job was postponed");
    }
    if (type !== "started") continue;
    // Another worker does not learn of a hold for the jobs that it has already claimed.
    const wasPrefetched = harness.before.get(job.id)?.state === "running";
    for (const { scope, worker } of findHolds(harness, job)) {
      if (!wasPrefetched || worker === attempt.worker)
        harness.fail(`Job ${job.id} started during a hold (${scope})`);
    }
  }
  for (const info of harness.after.values()) {
    if (info.state !== "waiting" || info.postponements > 0) continue;
    for (const { scope } of findHolds(harness, info))
      harness.markReached(`a job waited during a hold (${scope})`);
  }
}

function checkSend(harness, { id, options, isRefused }) {
  const [{ wait }, was] = [harness.jobs.get(id), harness.before.get(id)];
  const hasTimeout = was.input.script.wait === "message";
  const isOverdue = hasTimeout && harness.clock.now > wait.reachedAt + TIMES.message;
  const hasTimedOut = wait.hasTimedOut || isOverdue;
  const isTooLate = hasEnded(was) || wait.message !== undefined || hasTimedOut;
  if (isRefused !== isTooLate)
    harness.fail(`A message to job ${id} was ${isRefused ? "refused" : "accepted"}`);
  if (isRefused) return harness.markReached("a message was refused");
  wait.message = options.message;
  const isWaiting = was.awaiting?.type === "message";
  if (isWaiting && harness.after.get(id).awaiting) harness.fail(`A message did not wake job ${id}`);
  harness.markReached(isWaiting ? "a message woke a job" : "a message came early");
}

function checkWaitEnd(harness, { attempt, kind, message }) {
  const { id, wait } = harness.jobs.get(attempt.id);
  if (kind === "message" && message !== wait.message)
    harness.fail(`Job ${id} got the message ${message}, not ${wait.message}`);
  if (message !== undefined) return harness.markReached("a handler got its message");
  if (harness.clock.now < wait.reachedAt + TIMES[kind])
    harness.fail(`The ${kind} of job ${id} ended early`);
  wait.hasTimedOut = kind === "message";
  harness.markReached(kind === "sleep" ? "a sleep ended" : "a wait for a message timed out");
}

export function checkWaits(harness) {
  for (const entry of harness.log) {
    if (entry.type === "send") checkSend(harness, entry);
    if (entry.type === "wait reached")
      harness.jobs.get(entry.attempt.id).wait.reachedAt ??= harness.clock.now;
    if (entry.type === "wait ended") checkWaitEnd(harness, entry);
  }
}

/** Marks each enqueue that was answered by a period alone, and so asks nothing of the job that it got. */
export function checkPeriods(harness) {
  const { now } = harness.clock;
  for (const entry of findLogEntries(harness, "enqueued").filter(
    ({ options }) => options.unique?.for,
  )) {
    const period = harness.periods.get(entry.task);
    if (!(period?.until > now)) {
      harness.periods.set(entry.task, { id: entry.id, until: now + TIMES.unique });
      continue;
    }
    if (!harness.jobs.has(entry.id))
      harness.fail(`Job ${entry.id} was added during the period of job ${period.id}`);
    const was = harness.before.get(entry.id);
    entry.isRemembered = !was || hasEnded(was) || (!was.started && was.expires <= now);
    if (entry.isRemembered) harness.markReached("a period outlasted its job");
  }
}
