// Checks that no handler starts after its job's expiry or beyond a limit, and that no ready job is
// left waiting.
import { findHolds } from "./check-waits.js";
import { holdsSlot } from "./handlers.js";
import { findLogEntries, wasCalled } from "./job-records.js";
import { KEYS, TASKS } from "./jobs.js";

function checkExpiry(harness, job, { time }) {
  const given = Math.max(...job.requests.map(({ expires }) => expires));
  const expires = Math.min(given, harness.after.get(job.id)?.expires ?? given);
  if (time >= expires) harness.fail(`Job ${job.id} started ${time - expires} ms after its expiry`);
  else if (Number.isFinite(expires)) harness.markReached("a job started before its expiry");
}

function checkLimit(harness, { attempt, concurrent }, kind, { concurrency, rate }, isSame) {
  const shares = (other) => isSame(harness.jobs.get(other.id));
  const check = (limitName, limit, count) => {
    if (count > limit) harness.fail(`Job ${attempt.id} started beyond its ${kind}'s ${limitName}`);
    if (count === limit) harness.markReached(`a ${kind}'s ${limitName} was used up`);
  };
  if (concurrency) check("concurrency", concurrency, concurrent.filter(shares).length + 1);
  if (!rate) return;
  const recent = harness.attempts.filter(({ time }) => time > attempt.time - rate.per);
  check("rate", rate.limit, recent.filter(shares).length);
}

export function checkStarts(harness) {
  for (const start of findLogEntries(harness, "started")) {
    const { attempt } = start;
    const job = harness.jobs.get(attempt.id);
    const { task, key, series } = job;
    if (job.attempts.length === 0) checkExpiry(harness, job, attempt);
    job.attempts.push(attempt);
    attempt.isSingleRun = job.isReopened && wasCalled(harness, "run", job.id);
    checkLimit(harness, start, "task", TASKS[task], (other) => other.task === task);
    if (series)
      checkLimit(harness, start, "series", { concurrency: 1 }, (other) => other.series === series);
    if (!key) continue;
    const limits = { concurrency: KEYS[key].keyConcurrency, rate: KEYS[key].keyRate };
    checkLimit(harness, start, "key", limits, (other) => other.key === key);
  }
  for (const { id, hasReturned, isAbandoned } of harness.attempts) {
    const { key, isReopened, isRemoved } = harness.jobs.get(id);
    if (hasReturned || isAbandoned || !key || harness.before.get(id)?.state !== "cancelled")
      continue;
    if (isReopened) harness.markReached("a job was retried while its cancelled handler had a key");
    if (isRemoved) harness.markReached("a job was removed while its cancelled handler had a key");
  }
  for (const { id, state } of harness.after.values()) {
    if (state === "running" && harness.jobs.get(id).attempts.length === 0)
      harness.markReached("a job was prefetched");
  }
}

/** Whether nothing but the lack of a slot keeps a job from starting. */
function isReady(harness, info) {
  if (info?.state !== "waiting" || info.waitsFor || harness.paused.has(info.queue)) return false;
  if (findHolds(harness, { task: info.task }).length > 0) return false;
  const isOverdue = !info.started && info.expires <= harness.clock.now;
  return !isOverdue && Object.keys(TASKS[info.task]).length === 0;
}

function hasFreeSlot(harness, { id, isOpen, concurrency }) {
  const isBusy = (attempt) => attempt.worker === id && holdsSlot(attempt);
  // The jobs that wait for one call of `runMany` take one slot.
  const hasOpenBatch = [...harness.awaitingCall.values()].some(({ worker }) => worker === id);
  return isOpen && harness.attempts.filter(isBusy).length + Number(hasOpenBatch) < concurrency;
}

/**
 * Checks that no ready job starves. While a job is ready, another job of no higher priority may
 * start twice: once if it was ahead in the queue, and once more if it was then prefetched. It may
 * also start once for each attempt and manual retry that the ready job has had.
 */
export function checkFairness(harness) {
  const starts = findLogEntries(harness, "started").filter(
    ({ attempt, mayUseLentSlot }) =>
      !mayUseLentSlot && harness.workers.some(({ id }) => id === attempt.worker),
  );
  for (const [id, info] of harness.after) {
    const job = harness.jobs.get(id);
    const { overtakenBy, retries } = job;
    // A free worker can miss one poll, while a full worker claims the job at the front and releases
    // it.
    const isLeftWaiting =
      isReady(harness, info) && harness.workers.some((worker) => hasFreeSlot(harness, worker));
    job.missedPolls = isLeftWaiting ? job.missedPolls + 1 : 0;
    if (job.missedPolls > 1)
      harness.fail(`Job ${id} is ready, and a worker with a free slot does not start it`);
    if (!isReady(harness, info) || !isReady(harness, harness.before.get(id))) {
      overtakenBy.clear();
      continue;
    }
    const turns = retries + harness.attempts.filter((attempt) => attempt.id === id).length;
    for (const { attempt } of starts) {
      if (attempt.id === id || harness.after.get(attempt.id).priority > info.priority) continue;
      // A job that was interrupted by a worker's stop keeps its position in the queue.
      if (harness.jobs.get(attempt.id).attempts.at(-2)?.isAbandoned) continue;
      const count = (overtakenBy.get(attempt.id) ?? 0) + 1;
      overtakenBy.set(attempt.id, count);
      harness.markReached("a ready job waited while another started");
      if (count > 2 + turns)
        harness.fail(`Job ${attempt.id} started ${count} times while job ${id} was ready`);
    }
  }
}
