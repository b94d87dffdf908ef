import type { Command } from "commander";
import { formatDuration } from "../../base/index.js";
import type { HourStats, JobCounts, QueueStats, WorkerInfo } from "../../queue/index.js";
import type { Session } from "../session.js";
import { type Cell, fields, table } from "../table.js";
import type { Line } from "../terminal.js";
import { counted, localTime, relativeTime } from "../text.js";

const LONGEST_BAR = 40;

function statsPage(stats: QueueStats, width: number): Line[] {
  const cells = (of: JobCounts) => [of.waiting, of.running, of.finished, of.failed, of.cancelled];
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
    ...table(titles, rows, width),
    "",
    ...fields([
      [
        "Waiting",
        `${ready} ready, ${delayed} delayed, ${blocked} for parents, ${parked} for a key`,
      ],
      ["Workers", `${workers.active} active, ${workers.idle} idle`],
      ["Locks", String(stats.locks)],
      ["Enqueued", `${counted(stats.enqueued, "job")} in all`],
      ["Uptime", formatDuration(stats.uptime)],
    ]),
  ];
}

function historyPage(hours: HourStats[], width: number): Line[] {
  const most = Math.max(1, ...hours.map(({ finished, failed }) => finished + failed));
  const rows = hours.map(({ hour, finished, failed }) => [
    localTime(hour).slice(0, -3),
    finished,
    failed,
    "█".repeat(Math.ceil(((finished + failed) / most) * LONGEST_BAR)),
  ]);
  return table(["HOUR", "FINISHED", "FAILED", ""], rows, width);
}

function workerRow(worker: WorkerInfo): Cell[] {
  const { id, name, host, pid, jobs, concurrency, spare, finished, failed, queues } = worker;
  const slots = concurrency === undefined ? "" : `/${concurrency}${spare ? `+${spare}` : ""}`;
  const seen = relativeTime(worker.lastHeartbeat);
  const process = `${name ? `${name} ` : ""}${host}:${pid}`;
  return [id, process, jobs.length + slots, finished, failed, seen, queues.join(", ")];
}

/** Adds `stats`, `history`, `workers` and `locks`. */
export function addReports(program: Command, session: Session): void {
  const { terminal } = session;
  program
    .command("stats")
    .description("count the jobs of each queue")
    .action(async () => {
      const stats = await (await session.open()).stats();
      terminal.result(stats, () => statsPage(stats, terminal.width));
    });

  program
    .command("history")
    .description("count the jobs that ended in each of the last 24 hours")
    .action(async () => {
      const hours = await (await session.open()).history();
      terminal.result(hours, () => historyPage(hours, terminal.width));
    });

  program
    .command("workers")
    .description("list the workers, newest first")
    .action(async () => {
      const workers = await (await session.open()).workers();
      const titles = ["ID", "PROCESS", "BUSY", "FINISHED", "FAILED", "SEEN", "QUEUES"];
      terminal.result(workers, () => table(titles, workers.map(workerRow), terminal.width));
      if (workers.length === 0) terminal.remark("No workers are running");
    });

  program
    .command("locks")
    .description("list the locks that are held")
    .argument("[names...]", "only these")
    .action(async (names: string[]) => {
      const locks = await (await session.open()).locks(names.length > 0 ? { names } : {});
      const rows = locks.map(({ name, owner, expires }) => [name, relativeTime(expires), owner]);
      terminal.result(locks, () => table(["NAME", "EXPIRES", "OWNER"], rows, terminal.width));
      if (locks.length === 0) terminal.remark("No locks are held");
    });
}
