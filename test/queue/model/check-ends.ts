// Checks that every request either runs or ends for a reason that its own options allow, and that
// each end of a job emits one event and is counted in the metrics.
import { findLogEntries, hasEnded, wasCalled } from "./job-records.js";

function hasFailedParent(harness, { parents }) {
  return parents.some((id) => {
    const parent = harness.after.get(id);
    if (parent) return parent.state === "failed" || parent.state === "cancelled";
    return harness.jobs.get(id).lastEnd !== "finished";
  });
}

/** For each way that a job can end without running: whether a request's own options allow it. */
const END_REASONS = {
  EXPIRED: (harness, { expires }) => expires <= harness.clock.now,
  // A unique job keeps the parents of its first request. They replace the parents of any later
  // request that has some.
  PARENT_FAILED: (harness, { parents }, job) =>
    parents.length > 0 && hasFailedParent(harness, job.requests[0]),
  "cancelled with its maker": (harness, { maker }) =>
    harness.after.get(maker)?.state === "cancelled",
};

/** How a job ended: "finished", "failed", "cancelled", or the code of the store's failure. */
const describeEnd = ({ state, error }) =>
  state === "failed" && error.code in END_REASONS ? error.code : state;

function checkReason(harness, job, end) {
  const others = job.requests.filter((request) => !END_REASONS[end](harness, request, job));
  harness.markReached(`a job ended: ${end}`);
  for (const { name } of others)
    harness.fail(`Job ${job.id} ended (${end}), for which ${name} gave no reason`);
}

function checkRun(harness, job, info) {
  for (const { name, minSerial } of job.requests) {
    if (!job.attempts.some(({ input }) => input.serial >= minSerial))
      harness.fail(`Job ${job.id} ${info.state} without a run for ${name}`);
  }
  if (job.requests.filter(({ minSerial }) => minSerial > 0).length > 1)
    harness.markReached("a job ran with a later enqueue's input");
  const thrown = job.attempts.filter(({ hasThrown }) => hasThrown);
  if (info.state !== "failed") return;
  if (thrown.at(-1)?.isSingleRun)
    harness.markReached("run gave an ended job one attempt, which failed");
  else if (thrown.length < info.attempts)
    harness.fail(`Job ${job.id} failed after ${thrown.length} of ${info.attempts} attempts`);
}

/** Checks a job that ended in this step, and records that an event is expected for it. */
function checkEnd(harness, job, info) {
  const end = describeEnd(info);
  const isWithMaker = end === "cancelled" && !wasCalled(harness, "cancel", job.id);
  if (isWithMaker) checkReason(harness, job, "cancelled with its maker");
  else if (end in END_REASONS) checkReason(harness, job, end);
  else if (end !== "cancelled") checkRun(harness, job, info);
  job.expectedEvents.push(end);
  count(harness, job.task, info.state);
}

function count(harness, task, outcome) {
  harness.endCounts.set(
    `${task} ${outcome}`,
    (harness.endCounts.get(`${task} ${outcome}`) ?? 0) + 1,
  );
}

function checkEvents(harness) {
  const mayRevive =
    findLogEntries(harness, "retry").length + findLogEntries(harness, "run").length > 0;
  const revived = new Set();
  for (const event of harness.events) {
    const job = harness.jobs.get(event.job.id);
    const end = event.endedByStore ? event.error.code : event.type;
    const index = job.expectedEvents.indexOf(end);
    if (index !== -1) job.expectedEvents.splice(index, 1);
    else if (mayRevive && end === "PARENT_FAILED" && job.lastEnd === end && !revived.has(job)) {
      // Within one step, a retry revived it and another parent failed it again.
      revived.add(job);
      count(harness, job.task, "failed");
    } else harness.fail(`Job ${job.id} has an unexpected event: ${end}`);
  }
  // When the store fails a job by itself, the event comes from the next worker or repair that calls
  // the store.
  const isRepair = findLogEntries(harness, "repaired").length > 0;
  for (const { id, expectedEvents } of harness.jobs.values()) {
    const missing = expectedEvents.filter((end) => isRepair || !(end in END_REASONS));
    if (missing.length > 0) harness.fail(`Job ${id} has no event for its end: ${missing}`);
  }
}

export function checkEnds(harness) {
  for (const [id, info] of harness.after) {
    const [job, was] = [harness.jobs.get(id), harness.before.get(id)];
    const wasAlreadyEnded = hasEnded(was) && !job.isReopened;
    if (wasAlreadyEnded && !(hasEnded(info) && describeEnd(info) === describeEnd(was))) {
      if (describeEnd(was) === "PARENT_FAILED")
        harness.markReached("a parent's retry revived a job");
      else harness.fail(`Job ${id} had ended, and is ${info.state} though nobody retried it`);
    }
    const last = job.attempts.at(-1);
    if (last?.isSingleRun && last.hasThrown && !last.isAbandoned && info.state === "waiting")
      harness.fail(`Job ${id} waits for another attempt after the one that run gave it`);
    if (hasEnded(info) && !(wasAlreadyEnded && describeEnd(info) === describeEnd(was)))
      checkEnd(harness, job, info);
  }
  for (const [id, info] of harness.after)
    harness.jobs.get(id).lastEnd = hasEnded(info) ? describeEnd(info) : undefined;
  checkEvents(harness);
}

export function checkMetrics(harness, text) {
  const counted = new Map();
  for (const [, labels, value] of text.matchAll(/^\w*job_outcomes_total\{(.*)\} (\d+)$/gm)) {
    const [task, outcome] = ["task", "outcome"].map((name) => labels.match(`${name}="(\\w+)"`)[1]);
    const series = `${task} ${outcome}`;
    if (outcome !== "retried") counted.set(series, (counted.get(series) ?? 0) + Number(value));
  }
  for (const series of new Set([...counted.keys(), ...harness.endCounts.keys()])) {
    const [shown, seen] = [counted.get(series) ?? 0, harness.endCounts.get(series) ?? 0];
    if (shown !== seen) harness.fail(`The metrics count ${shown} of "${series}", not ${seen}`);
    else if (seen > 0) harness.markReached("the metrics counted an end");
  }
}
