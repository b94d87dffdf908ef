import type { Command } from "commander";
import { formatDuration } from "../../base/index.js";
import { sumTaskFigures, type TaskFigures } from "../../dashboard/operator/index.js";
import type { HourStats, JobCounts, QueueStats, WorkerInfo } from "../../queue/index.js";
import type { Invocation } from "../invocation.js";
import { formatLocalTime, formatRelativeTime, pluralize } from "../output/format.js";
import { type Cell, formatFields, formatTable } from "../output/table.js";
import type { Line } from "../output/terminal.js";

const MAX_BAR_WIDTH = 40;

function formatStats(stats: QueueStats, width: number): Line[] {
  const cells = (counts: JobCounts) => [
    counts.waiting,
    counts.running,
    counts.finished,
    counts.failed,
    counts.cancelled,
  ];
  const rows = Object.entries(stats.queues).map(([name, queue]): Cell[] => [
    queue.paused ? { text: `${name} (paused)`, style: "yellow" } : name,
    ...cells(queue),
    queue.oldestWait > 0 ? formatDuration(queue.oldestWait) : undefined,
  ]);
  if (rows.length !== 1) rows.push([{ text: "(all)", style: "bold" }, ...cells(stats)]);
  const titles = ["QUEUE", "WAITING", "RUNNING", "FINISHED", "FAILED", "CANCELLED", "OLDEST WAIT"];
  const { waiting, delayed, blocked, parked, workers } = stats;
  const ready = waiting - delayed - blocked - parked;
  return [
    ...formatTable(titles, rows, width),
    "",
    ...formatFields([
      [
        "Waiting",
        `${ready} ready, ${delayed} delayed, ${blocked} for parents, ${parked} for a key`,
      ],
      ["Workers", `${workers.active} active, ${workers.idle} idle`],
      ["Locks", String(stats.locks)],
      ["Enqueued", `${pluralize(stats.enqueued, "job")} in all`],
      ["Uptime", formatDuration(stats.uptime)],
    ]),
  ];
}

const RATE = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const SHARE = new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 3 });

function formatTaskFigures(tasks: TaskFigures[], width: number): Line[] {
  if (tasks.length === 0) return [];
  const period = formatDuration(Math.max(...tasks.map((figures) => figures.period)));
  const rows = tasks.map((figures) => [
    figures.task,
    figures.attempts,
    `${RATE.format(figures.attemptsPerSecond)}/s`,
    SHARE.format(figures.failureShare),
    figures.postponed,
    formatDuration(figures.meanRunTime),
  ]);
  const titles = ["TASK", "ATTEMPTS", "RATE", "FAILED", "POSTPONED", "MEAN RUN TIME"];
  return [
    "",
    `Attempts of the last ${period}, from the last heartbeat of each running worker:`,
    ...formatTable(titles, rows, width),
  ];
}

function formatHistory(hours: HourStats[], width: number): Line[] {
  const max = Math.max(1, ...hours.map(({ finished, failed }) => finished + failed));
  const rows = hours.map(({ hour, finished, failed }) => [
    formatLocalTime(hour).slice(0, -3),
    finished,
    failed,
    "█".repeat(Math.ceil(((finished + failed) / max) * MAX_BAR_WIDTH)),
  ]);
  return formatTable(["HOUR", "FINISHED", "FAILED", ""], rows, width);
}

function toWorkerRow(worker: WorkerInfo): Cell[] {
  const { id, name, host, pid, jobs, concurrency, spare, finished, failed, queues } = worker;
  const slots = concurrency === undefined ? "" : `/${concurrency}${spare ? `+${spare}` : ""}`;
  const seen = formatRelativeTime(worker.lastHeartbeat);
  const process = `${name ? `${name} ` : ""}${host}:${pid}`;
  return [id, process, jobs.length + slots, finished, failed, seen, queues.join(", ")];
}

/** Adds `stats`, `history` and `workers`. */
export function addReports(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  program
    .command("stats")
    .description("count the jobs of each queue, and the recent attempts at each task")
    .action(async () => {
      const queue = await invocation.openQueue();
      const [stats, workers] = await Promise.all([queue.stats(), queue.workers()]);
      const tasks = sumTaskFigures(workers);
      terminal.printResult({ ...stats, tasks }, () => [
        ...formatStats(stats, terminal.width),
        ...formatTaskFigures(tasks, terminal.width),
      ]);
    });

  program
    .command("history")
    .description("count the jobs that ended in each of the last 24 hours")
    .action(async () => {
      const hours = await (await invocation.openQueue()).history();
      terminal.printResult(hours, () => formatHistory(hours, terminal.width));
    });

  program
    .command("workers")
    .description("list the workers, newest first")
    .action(async () => {
      const workers = await (await invocation.openQueue()).workers();
      const titles = ["ID", "PROCESS", "BUSY", "FINISHED", "FAILED", "SEEN", "QUEUES"];
      terminal.printResult(workers, () =>
        formatTable(titles, workers.map(toWorkerRow), terminal.width),
      );
      if (workers.length === 0) terminal.printNotice("No workers are running");
    });
}
