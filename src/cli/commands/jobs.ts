import type { Command } from "commander";
import { formatDuration } from "../../base/index.js";
import type { JobState } from "../../job/index.js";
import type { JobInfo } from "../../queue/index.js";
import { addFilterFlags, type FilterFlags, splitFilter } from "../input/filter-flags.js";
import { count, jobId } from "../input/flag-parsers.js";
import { findJob, type Invocation } from "../invocation.js";
import {
  formatDetails,
  formatErrorLine,
  formatFullTime,
  formatLocalTime,
  formatRelativeTime,
  pluralize,
} from "../output/format.js";
import { toJson } from "../output/json-output.js";
import { type Cell, formatFields, formatTable } from "../output/table.js";
import type { Line, Span, Style } from "../output/terminal.js";
import { describeAwaiting } from "../output/waits.js";

const STYLES: Record<JobState, Style> = {
  waiting: "yellow",
  running: "cyan",
  finished: "green",
  failed: "red",
  cancelled: "dim",
};

function describeWait({ awaiting, waitsFor, postponements }: JobInfo): string | undefined {
  if (awaiting) return `${awaiting.type} "${awaiting.name}"`;
  return waitsFor === "delay" && postponements > 0
    ? `delay, ${pluralize(postponements, "postponement")}`
    : waitsFor;
}

function formatState(job: JobInfo): Span {
  const { state, progress } = job;
  const percent = state === "running" && progress > 0 ? `${Math.floor(progress)}%` : undefined;
  const detail = describeWait(job) ?? percent;
  return { text: detail ? `${state} (${detail})` : state, style: STYLES[state] };
}

function toRow(job: JobInfo): Cell[] {
  const input = job.input === undefined ? undefined : toJson(job.input);
  const detail = job.state === "failed" ? formatErrorLine(job.error) : input;
  return [
    job.id,
    formatState(job),
    job.task,
    job.queue,
    formatRelativeTime(job.created, job.time),
    detail,
  ];
}

function formatJob(job: JobInfo): Line[] {
  const at = (time: Date | undefined) => time && formatFullTime(time, job.time);
  const lines = (value: unknown) => (value === undefined ? undefined : formatDetails(value));
  const linesIfNotEmpty = (value: object) =>
    Object.keys(value).length > 0 ? formatDetails(value) : undefined;
  const duration = job.started && job.finished && job.finished.getTime() - job.started.getTime();
  return formatFields([
    ["Job", job.id],
    ["Task", job.task],
    ["State", formatState(job)],
    ["Waits for", describeAwaiting(job)],
    ["Queue", job.queue],
    ["Priority", String(job.priority)],
    ["Attempts", `${job.attempts} allowed, retried ${pluralize(job.retries, "time")}`],
    ["Postponed", job.postponements > 0 ? pluralize(job.postponements, "time") : undefined],
    ["Lost", job.losses > 0 ? pluralize(job.losses, "worker") : undefined],
    ["Key", job.key],
    ["Unique", job.unique],
    ["Batch", job.batch],
    ["Made by", job.maker],
    ["Parents", job.parents.join(", ") + (job.lax && job.parents.length > 0 ? " (lax)" : "")],
    ["Children", job.children.join(", ")],
    ["Worker", job.worker],
    ["Created", at(job.created)],
    ["Due", job.waitsFor === "delay" && !job.awaiting ? at(job.delayed) : undefined],
    ["Expires", at(job.expires)],
    ["Retried", at(job.retried)],
    ["Started", at(job.started)],
    ["Ended", at(job.finished)],
    ["Took", duration === undefined ? undefined : formatDuration(duration)],
    ["Input", lines(job.input)],
    ["Notes", linesIfNotEmpty(job.notes)],
    ["Steps", linesIfNotEmpty(job.steps)],
    ["Messages", linesIfNotEmpty(job.messages)],
    ["Result", lines(job.result)],
    [
      "Failures",
      job.errors.map(
        (failure) =>
          `${failure.attempt}. ${formatLocalTime(failure.at)} ${formatErrorLine(failure.error)}`,
      ),
    ],
    [job.state === "cancelled" ? "Reason" : "Error", lines(job.error)],
  ]);
}

/** Adds `jobs` and `job`. */
export function addJobs(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  addFilterFlags(program.command("jobs").description("list jobs, newest first"))
    .option("-l, --limit <number>", "how many to list", count(1), 25)
    .action(async (flags: FilterFlags & { limit: number }) => {
      const [filter, { limit }] = splitFilter(flags);
      const page = await (await invocation.openQueue()).jobs({ ...filter, limit });
      const { jobs, total, next } = page;
      const titles = ["ID", "STATE", "TASK", "QUEUE", "CREATED", "INPUT OR ERROR"];
      terminal.printResult(page, () => formatTable(titles, jobs.map(toRow), terminal.width));
      if (jobs.length === 0) terminal.printNotice("No jobs match");
      if (next)
        terminal.printNotice(
          `${jobs.length} of ${pluralize(total, "job")}. For more, add --before ${next}`,
        );
    });

  program
    .command("job")
    .description("show everything about one job")
    .argument("<id>", "the job's id", jobId)
    .action(async (id: string) => {
      const info = await (await findJob(await invocation.openQueue(), id)).info();
      terminal.printResult(info, () => formatJob(info));
    });
}
