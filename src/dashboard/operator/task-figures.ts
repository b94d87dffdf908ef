import type { WorkerInfo } from "../../queue/index.js";

/** A task's recent attempts on all the workers that are registered now. */
export interface TaskFigures {
  task: string;
  /** The longest time that a worker's counts cover, in milliseconds: about five minutes at most. */
  period: number;
  /** All attempts that have ended, including those that were postponed. */
  attempts: number;
  /** The attempts that failed, whether or not their job is tried again. */
  failed: number;
  postponed: number;
  attemptsPerSecond: number;
  /** `failed` as a share of `attempts`, from 0 to 1. */
  failureShare: number;
  /** In milliseconds. */
  meanRunTime: number;
}

type Recent = WorkerInfo["recent"][number];

const countAttempts = ({ finished, failed, retried, postponed }: Recent) =>
  finished + failed + retried + postponed;

function toFigures(task: string, reports: Recent[]): TaskFigures {
  const sum = (pick: (report: Recent) => number) =>
    reports.reduce((total, report) => total + pick(report), 0);
  const attempts = sum(countAttempts);
  const failed = sum((report) => report.failed + report.retried);
  return {
    task,
    period: Math.max(...reports.map(({ period }) => period)),
    attempts,
    failed,
    postponed: sum(({ postponed }) => postponed),
    // A new worker's counts cover less time, so each worker's rate is worked out from its own period.
    attemptsPerSecond: sum((report) => (1000 * countAttempts(report)) / Math.max(report.period, 1)),
    failureShare: failed / attempts,
    meanRunTime: sum(({ runTime }) => runTime) / attempts,
  };
}

/** Adds up the workers' `recent` for each task that has had attempts, in order of name. */
export function sumTaskFigures(workers: ReadonlyArray<Pick<WorkerInfo, "recent">>): TaskFigures[] {
  const byTask = new Map<string, Recent[]>();
  for (const report of workers.flatMap(({ recent }) => recent)) {
    byTask.set(report.task, [...(byTask.get(report.task) ?? []), report]);
  }
  return Array.from(byTask, ([task, reports]) => toFigures(task, reports)).sort((a, b) =>
    a.task.localeCompare(b.task),
  );
}
