import type { Command } from "commander";
import { formatDuration } from "../../base/index.js";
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

/** Adds `stats`, `history`, `workers` and `locks`. */
export function addReports(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  program
    .command("stats")
    .description("count the jobs of each queue")
    .action(async () => {
      const stats = await (await invocation.openQueue()).stats();
      terminal.printResult(stats, () => formatStats(stats, terminal.width));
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

  program
    .command("locks")
    .description("list the locks that are held")
    .argument("[names...]", "only these")
    .action(async (names: string[]) => {
      const locks = await (await invocation.openQueue()).locks(names.length > 0 ? { names } : {});
      const rows = locks.map(({ name, owner, expires }) => [
        name,
        formatRelativeTime(expires),
        owner,
      ]);
      terminal.printResult(locks, () =>
        formatTable(["NAME", "EXPIRES", "OWNER"], rows, terminal.width),
      );
      if (locks.length === 0) terminal.printNotice("No locks are held");
    });
}
