// Checks the records of a history. Limits, read-ahead and overlapping restarts are checked
// elsewhere, while the history runs.
import { isOrderly, unwrap } from "./recorder.js";

const describe = (error) => error?.message ?? String(error);
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);

const findLateSubmissionReports = ({ reports }) =>
  reports.filter(
    ({ error }) => error?.code === "CANCELLED" && error.message.includes("had already failed"),
  );

/** A crash or a kill must have cancelled its caller's jobs, unless someone else awaits them. */
export function checkOpenJobs({ openJobs, recorder }) {
  for (const { owner, awaiters, name } of openJobs) {
    if (!owner?.hasFailed) continue;
    const isInherited = awaiters.some(({ caller }) => caller !== owner);
    if (isInherited) recorder.markReached("a job outlived its owner because another awaited it");
    recorder.check(isInherited, "a job outlived its failed owner", name);
  }
}

function checkFailuresWereDelivered({ recorder }) {
  for (const { error, mustBeDelivered, isDelivered, isRetried } of recorder.failures.values()) {
    if (mustBeDelivered)
      recorder.check(isDelivered || isRetried, "a failure reached nobody", describe(error));
  }
}

function checkReportedOnce({ recorder, actors }) {
  const reportsByError = new Map();
  for (const report of recorder.reports) {
    for (const error of unwrap(report.error)) {
      if (typeof error !== "object") continue;
      reportsByError.set(error, [...(reportsByError.get(error) ?? []), report]);
    }
  }
  for (const [error, reports] of reportsByError) {
    // One error can fail many jobs: all the items of a batch, or all the calls that a stop cut off.
    const failsMany =
      !error.isInjected || reports.some(({ error }) => error.code === "STAGE_FAILED");
    const subjects = new Set(reports.map(({ subject, service }) => subject ?? service));
    const isOnce = reports.length === 1 || (failsMany && subjects.size === reports.length);
    const places = reports.map(({ service }) => service.name ?? service);
    recorder.check(isOnce, "a failure was reported twice", `${describe(error)}, by ${places}`);
    if (actors.filter(({ exitReason }) => exitReason === error).length > 1) {
      const where = reports[0].service === "stderr" ? "printed" : "given to an onError";
      recorder.markReached(`a crash spread over links and was ${where}`);
    }
  }
}

/** Returns why a job was cancelled, if the cause is one that a stop does not have to report. */
function explainCancellation(recorder, job, reason) {
  const { owner } = job;
  if (job.isCancelledByUser) return "the user cancelled a job";
  if (job.isLinked) return "a linked job was cancelled";
  if (owner?.hasFailed) return "a crash or a kill cancelled its owner's job";
  if (owner?.wasReportedStopped && reason?.cause === "killed")
    return "a supervisor's kill cancelled a job";
  const isLate =
    owner && findLateSubmissionReports(recorder).some(({ error }) => error.cause === reason);
  return isLate ? "a killed actor's new job was reported" : undefined;
}

function checkJob(recorder, job) {
  const { status, value, error, reason } = job.outcome;
  if (status === "failed") {
    job.retries?.checkFailure(error);
    // A crash, and the failure of a job that is linked to it, are one failure.
    recorder.getFailureRecord(job.isLinked ? unwrap(error).at(-1) : error).mustBeDelivered = true;
  } else if (status === "finished") {
    recorder.check(
      job.hasRun ?? job.isComplete?.(value),
      "a job finished without its work",
      job.name,
    );
    if (job.isFromFinally)
      recorder.markReached("a job from finally finished after an orderly exit");
  } else {
    const isByOrderlyExit = reason?.code === "EXITED" && isOrderly(reason.cause);
    recorder.check(!isByOrderlyExit, "an orderly exit cancelled work", job.name);
    job.explanation = explainCancellation(recorder, job, reason);
    job.isStopped = reason?.code === "STOPPED";
    if (job.explanation) recorder.markReached(job.explanation);
    const isExplained = job.explanation || (job.isStopped && job.service.isStopping);
    recorder.check(
      isExplained,
      "a job was cancelled for no reason",
      `${job.name}: ${describe(reason)}`,
    );
  }
}

function checkStopReport({ recorder, jobs }, service) {
  const reports = recorder
    .findReports(service, "STOPPED")
    .filter(({ error }) => "cancelled" in error);
  recorder.check(reports.length <= 1, "a stop was reported twice", service.name);
  const { cancelled = 0, abandoned = 0 } = reports[0]?.error ?? {};

  const stopped = jobs.filter((job) => job.service === service && job.isStopped);
  const min = stopped.filter(
    (job) => !job.isDelivered && !job.explanation && !job.isLinkedOrMonitored,
  ).length;
  const max = stopped.filter((job) => !job.isSubscribed).length;
  const counts = `${service.name} counted ${cancelled}, expected ${min} to ${max}`;
  recorder.check(cancelled >= min, "a stop's loss reached nobody", counts);
  recorder.check(cancelled <= max, "a stop reported too many jobs", counts);
  if (cancelled > 0) recorder.markReached(`a ${service.kind}'s stop reported cancelled jobs`);

  const outsideStop = recorder.findReports(service, "ABANDONED").length;
  const stats = service.ref.stats();
  const counted = sum((stats.stages ?? [stats]).map((each) => each.abandoned));
  const overdue = service.attempts.filter((each) => each.wasAbandonedBy(each.returnedAt - 1));
  const reported = abandoned + outsideStop;
  const detail = `${service.name} reported ${reported}, counted ${counted}, and ${overdue.length} were overdue`;
  recorder.check(
    reported === counted && reported >= overdue.length,
    "abandoned handlers were miscounted",
    detail,
  );
  if (abandoned > 0) recorder.markReached("a stop reported abandoned handlers");
  if (outsideStop > 0) recorder.markReached("a handler was abandoned outside a stop");

  for (const { method, sequence } of service.resolved) {
    const isLate = method === "stop" && reports.some((report) => report.sequence > sequence);
    recorder.check(!isLate, "stop resolved before onError", `the losses of ${service.name}`);
  }
}

function checkReportsCameFirst({ recorder, jobs }) {
  for (const job of jobs) {
    // A failure that waits in a mailbox is reported only when the mailbox is dropped unread.
    if (job.outcome?.status !== "failed" || job.isLinkedOrMonitored || job.owner?.plan?.trapExit)
      continue;
    const { error } = job.outcome;
    const report = recorder.reports.find(
      (each) => each.subject === job.ref && each.error === error,
    );
    for (const { method, sequence, jobs: ended } of report ? job.service.resolved : []) {
      if (!ended.includes(job)) continue;
      recorder.markReached(`${method} resolved after a failure was reported`);
      recorder.check(report.sequence <= sequence, `${method} resolved before onError`, job.name);
    }
  }
}

function checkLateSubmissions({ recorder, callers }) {
  const reports = findLateSubmissionReports(recorder);
  // Callers that were aborted together share an abort reason, and a report identifies its caller
  // only by that reason.
  for (const reason of new Set(callers.map(({ signal }) => signal.reason).filter(Boolean))) {
    const failed = callers.filter(({ signal }) => signal.reason === reason);
    const count = reports.filter(({ error }) => error.cause === reason).length;
    const min = failed.filter(({ hasSubmittedAfterFailure }) => hasSubmittedAfterFailure).length;
    recorder.check(
      count >= min,
      "a failed caller's new work was lost without a report",
      describe(reason),
    );
    recorder.check(count <= failed.length, "a failed caller's new work was reported twice");
  }
}

function checkStoppedActors({ recorder, actors }) {
  for (const actor of actors.filter(({ childInfo }) => childInfo)) {
    const isBySupervisor = !actor.isEndedByUser && !actor.isLinked;
    const losses = {
      "had unread messages": isBySupervisor && actor.exitReason === "shutdown" && actor.unread > 0,
      "was killed while it awaited a job": isBySupervisor && actor.wasKilledInWait,
      "outlasted its shutdown time": actor.returnedAt - actor.abortedAt > actor.childInfo.shutdown,
    };
    for (const [loss, isLost] of Object.entries(losses)) {
      if (!isLost) continue;
      recorder.markReached(`a stopped actor ${loss}`);
      recorder.check(
        actor.wasReportedStopped,
        "an actor's loss reached nobody",
        `${actor.name} ${loss}`,
      );
    }
  }
}

export async function checkAtEnd(app) {
  const { recorder, jobs, services, sources } = app;
  app.recordEndedJobs();
  for (const job of jobs) {
    if (!recorder.check(!job.ref.isAlive, "a job never ended", job.name)) continue;
    // Reading a job's outcome can suppress the report of its failure, but all reports have been
    // made by now.
    job.outcome = await job.ref.outcome();
    checkJob(recorder, job);
  }
  for (const { isOpen, plan } of sources)
    recorder.check(!isOpen, "a source was left open", plan.kind);
  for (const service of services) {
    if (service.kind === "pool" || service.kind === "pipeline") checkStopReport(app, service);
  }
  checkFailuresWereDelivered(app);
  checkReportedOnce(app);
  checkReportsCameFirst(app);
  checkLateSubmissions(app);
  checkStoppedActors(app);
}
