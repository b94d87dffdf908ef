import type { Command } from "commander";
import { formatDuration } from "../../base/index.js";
import type { JobState } from "../../job/index.js";
import type { JobInfo } from "../../queue/index.js";
import { count, jobId } from "../flag-values.js";
import { addFilterFlags, type FilterFlags, splitFilter } from "../job-flags.js";
import { toJson } from "../json-output.js";
import { findJob, type Session } from "../session.js";
import { type Cell, fields, table } from "../table.js";
import type { Line, Span, Style } from "../terminal.js";
import { counted, detailLines, errorLine, localTime, relativeTime } from "../text.js";

const STYLES: Record<JobState, Style> = {
  waiting: "yellow",
  running: "cyan",
  finished: "green",
  failed: "red",
  cancelled: "dim",
};

function stateOf({ state, waitsFor, progress }: JobInfo): Span {
  const share = state === "running" && progress > 0 ? `${Math.floor(progress)}%` : undefined;
  const detail = waitsFor ?? share;
  return { text: detail ? `${state} (${detail})` : state, style: STYLES[state] };
}

function rowOf(job: JobInfo): Cell[] {
  const input = job.input === undefined ? undefined : toJson(job.input);
  const detail = job.state === "failed" ? errorLine(job.error) : input;
  return [job.id, stateOf(job), job.task, job.queue, relativeTime(job.created, job.time), detail];
}

function pageOf(job: JobInfo): Line[] {
  const at = (time: Date | undefined) =>
    time && `${localTime(time)} (${relativeTime(time, job.time)})`;
  const lines = (value: unknown) => (value === undefined ? undefined : detailLines(value));
  const filled = (value: object) =>
    Object.keys(value).length > 0 ? detailLines(value) : undefined;
  const took = job.started && job.finished && job.finished.getTime() - job.started.getTime();
  return fields([
    ["Job", job.id],
    ["Task", job.task],
    ["State", stateOf(job)],
    ["Queue", job.queue],
    ["Priority", String(job.priority)],
    ["Attempts", `${job.attempts} allowed, retried ${counted(job.retries, "time")}`],
    ["Lost", job.losses > 0 ? counted(job.losses, "worker") : undefined],
    ["Key", job.key],
    ["Unique", job.unique],
    ["Batch", job.batch],
    ["Made by", job.maker],
    ["Parents", job.parents.join(", ") + (job.lax && job.parents.length > 0 ? " (lax)" : "")],
    ["Children", job.children.join(", ")],
    ["Worker", job.worker],
    ["Created", at(job.created)],
    ["Due", job.waitsFor === "delay" ? at(job.delayed) : undefined],
    ["Expires", at(job.expires)],
    ["Retried", at(job.retried)],
    ["Started", at(job.started)],
    ["Ended", at(job.finished)],
    ["Took", took === undefined ? undefined : formatDuration(took)],
    ["Input", lines(job.input)],
    ["Notes", filled(job.notes)],
    ["Steps", filled(job.steps)],
    ["Result", lines(job.result)],
    [
      "Failures",
      job.errors.map((one) => `${one.attempt}. ${localTime(one.at)} ${errorLine(one.error)}`),
    ],
    [job.state === "cancelled" ? "Reason" : "Error", lines(job.error)],
  ]);
}

/** Adds `jobs` and `job`. */
export function addJobs(program: Command, session: Session): void {
  const { terminal } = session;
  addFilterFlags(program.command("jobs").description("list jobs, newest first"))
    .option("-l, --limit <number>", "how many to list", count(1), 25)
    .action(async (flags: FilterFlags & { limit: number }) => {
      const [filter, { limit }] = splitFilter(flags);
      const page = await (await session.open()).jobs({ ...filter, limit });
      const { jobs, total, next } = page;
      const titles = ["ID", "STATE", "TASK", "QUEUE", "CREATED", "INPUT OR ERROR"];
      terminal.result(page, () => table(titles, jobs.map(rowOf), terminal.width));
      if (jobs.length === 0) terminal.remark("No jobs match");
      if (next)
        terminal.remark(
          `${jobs.length} of ${counted(total, "job")}. For more, add --before ${next}`,
        );
    });

  program
    .command("job")
    .description("show everything about one job")
    .argument("<id>", "the job's id", jobId)
    .action(async (id: string) => {
      const info = await (await findJob(await session.open(), id)).info();
      terminal.result(info, () => pageOf(info));
    });
}
