// Checks that a worker with fewer than `batchSize` jobs waits `batchWait` for more, and no longer.
// All times here are those of the fake timers. The test sees a claim only at the end of a step, so
// it knows the step in which a job was claimed, and not the exact time.
import { findLogEntries } from "./job-records.js";
import { KEYS, TASKS } from "./jobs.js";

const TASK = "batchedWithWait";
const { batchSize, batchWait } = TASKS[TASK];

/** Whether a job has one of the options that can end the wait for its call. */
function mayEndWait(harness, id) {
  const { key, uniqueMode } = harness.jobs.get(id);
  const hasExpiry = harness.after.get(id).expires !== undefined;
  return (
    hasExpiry || KEYS[key]?.keyRate !== undefined || ["debounce", "rerun"].includes(uniqueMode)
  );
}

/** Whether a job's options are certain to end the wait for its call. */
function mustEndWait(harness, id) {
  const { key, uniqueMode } = harness.jobs.get(id);
  // `expire` applies only until a job first starts.
  const hasStarted = harness.attempts.some((attempt) => attempt.id === id);
  if (harness.after.get(id).expires && !hasStarted) return true;
  // A worker does not recognize the unique mode of a job that was also given a `key`.
  return key ? KEYS[key].keyRate !== undefined : ["debounce", "rerun"].includes(uniqueMode);
}

function checkCallWasNotEarly(harness, { ids, startedAt }) {
  const worker = harness.workers.find(({ id }) => id === harness.workerByJob.get(ids[0]));
  // `queue.run` has no worker in the model, and does not wait.
  if (!worker) return;
  const claimTimes = ids.map(
    (id) => harness.awaitingCall.get(id)?.claimedAfter ?? harness.stepBeganAt,
  );
  if (new Set(claimTimes).size > 1) harness.markReached("a job joined a batch during batchWait");
  const waited = startedAt - Math.min(...claimTimes);
  if (waited >= batchWait) harness.markReached("a call waited for all of batchWait");
  else if (ids.length === batchSize) harness.markReached("a full batch ended batchWait");
  else if (!worker.isOpen) harness.markReached("a worker's stop ended batchWait");
  else if (ids.some((id) => mayEndWait(harness, id)))
    harness.markReached("a job's option ended batchWait");
  // The wait may have begun with a job that has since left the batch.
  else if (harness.stepBeganAt - harness.batchLostJobAt > batchWait)
    harness.fail(`The call for jobs ${ids} started after at most ${waited} ms of batchWait`);
}

/** Whether a worker has claimed the job, and has not yet passed it to `runMany`. */
function isAwaitingCall(harness, info) {
  if (info?.task !== TASK || info.state !== "running") return false;
  const last = harness.jobs.get(info.id).attempts.at(-1);
  return !last || last.isAbandoned || last.call.hasReturned === true;
}

function checkNoCallIsLate(harness, { id: workerId, isOpen, prefetch }) {
  // A prefetched job may be waiting for a slot, which takes any length of time.
  if (prefetch > 0) return;
  const own = [...harness.awaitingCall].filter(([, { worker }]) => worker === workerId);
  if (own.length >= batchSize)
    harness.fail(`Jobs ${own.map(([id]) => id)} fill a batch, and still wait`);
  for (const [id, { claimedBefore }] of own) {
    if (!isOpen) harness.fail(`Job ${id} waits for its call, though its worker is stopping`);
    if (mustEndWait(harness, id))
      harness.fail(`Job ${id} waits for its call, though its options end batchWait`);
    if (harness.time.elapsed - claimedBefore >= batchWait)
      harness.fail(`Job ${id} has waited for its call for longer than batchWait`);
  }
}

export function checkBatchWait(harness) {
  const { awaitingCall, after, stepBeganAt, time } = harness;
  const calls = findLogEntries(harness, "runMany called")
    .map(({ call }) => call)
    .filter(({ task }) => task === TASK);
  for (const [id, { worker }] of awaitingCall) {
    if (calls.some(({ ids }) => ids.includes(id))) continue;
    if (isAwaitingCall(harness, after.get(id)) && after.get(id).worker === worker) continue;
    awaitingCall.delete(id);
    harness.batchLostJobAt = time.elapsed;
  }
  for (const call of calls) {
    checkCallWasNotEarly(harness, call);
    for (const id of call.ids) awaitingCall.delete(id);
  }
  for (const [id, info] of after) {
    if (awaitingCall.has(id) || !isAwaitingCall(harness, info)) continue;
    awaitingCall.set(id, {
      worker: info.worker,
      claimedAfter: stepBeganAt,
      claimedBefore: time.elapsed,
    });
  }
  for (const worker of harness.workers) checkNoCallIsLate(harness, worker);
}
