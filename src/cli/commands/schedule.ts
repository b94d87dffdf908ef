import type { Command } from "commander";
import { formatDuration, JobwardenError } from "../../base/index.js";
import type { ScheduleInfo, ScheduleOptions, UntypedTasks } from "../../queue/index.js";
import { inputFailure, mistake } from "../exit-codes.js";
import { count, interval, word } from "../flag-values.js";
import { addJobFlags } from "../job-flags.js";
import { parseInput } from "../json-input.js";
import type { Session } from "../session.js";
import { type Cell, table } from "../table.js";
import { localTime, relativeTime } from "../text.js";

type Flags = Omit<ScheduleOptions<UntypedTasks>, "task" | "input">;

function rowOf({ name, task, cron, timeZone, every, nextRun, lastRun }: ScheduleInfo): Cell[] {
  return [
    name,
    task,
    every === undefined ? `${cron} (${timeZone})` : `every ${formatDuration(every)}`,
    nextRun ? relativeTime(nextRun) : { text: "paused", style: "yellow" },
    lastRun ? relativeTime(lastRun) : "never",
  ];
}

function sentenceOf({ name, nextRun }: ScheduleInfo): string {
  const next = nextRun && `runs next at ${localTime(nextRun)} (${relativeTime(nextRun)})`;
  return `The schedule "${name}" ${next ?? "is paused"}`;
}

/** Adds `schedule`, with `list`, `add`, `pause`, `resume` and `remove`. */
export function addSchedule(program: Command, session: Session): void {
  const { terminal } = session;
  const show = (info: ScheduleInfo) => terminal.result(info, () => [sentenceOf(info)]);
  const list = async () => {
    const schedules = await (await session.open()).schedules();
    const titles = ["NAME", "TASK", "WHEN", "NEXT", "LAST"];
    terminal.result(schedules, () => table(titles, schedules.map(rowOf), terminal.width));
    if (schedules.length === 0) terminal.remark("No schedules are stored");
  };
  const schedule = program
    .command("schedule")
    .alias("schedules")
    .description("list, add and change recurring jobs");

  schedule
    .command("list", { isDefault: true })
    .description("list the schedules (the default)")
    .allowExcessArguments()
    .action((_, { args: [stray] }: Command) => {
      if (stray === undefined) return list();
      throw mistake(`schedule has no command "${stray}". Give list, add, pause, resume or remove`);
    });

  const add = schedule
    .command("add")
    .description("store a schedule, or replace the one of this name")
    .argument("<name>", "the schedule's name")
    .argument("<task>", "the task of its jobs")
    .argument("[json]", "their input")
    .option("--cron <expression>", "five fields, six with seconds first, or a name such as @daily")
    .option("--time-zone <zone>", "the zone of --cron, such as Europe/Berlin (default: UTC)")
    .option("--every <duration>", "a fixed interval, in place of --cron", interval)
    .option(
      "--missed <policy>",
      "jobs for ticks that no worker saw: skip, once, all (default: once)",
      word(["skip", "once", "all"]),
    )
    .option("--max-missed <number>", "the most jobs for --missed all (default: 100)", count(1))
    .option(
      "--overlap <policy>",
      "if the last job has not ended: allow, skip, wait (default: allow)",
      word(["allow", "skip", "wait"]),
    )
    .option("-e, --expire <duration>", "fail a job that has not started within this", interval);
  addJobFlags(add, "Job options:", [
    "delay",
    "at",
    "expire",
    "parent",
    "lax",
    "unique",
    "uniqueMode",
  ]).action(async (name: string, task: string, json: string | undefined, flags: Flags) => {
    if ((flags.cron === undefined) === (flags.every === undefined))
      throw mistake("Give either --cron or --every");
    const input = parseInput(json);
    const queue = await session.open({ create: true });
    await queue.schedule(name, { ...flags, task, input }).then(show, (error) => {
      throw inputFailure(task, error);
    });
  });

  const named = (verb: string, help: string) =>
    schedule.command(verb).description(help).argument("<name>", "the schedule's name");
  named("pause", "make no more jobs until it is resumed").action(async (name: string) =>
    show(await (await session.open()).pauseSchedule(name)),
  );
  named("resume", "go on from now").action(async (name: string) =>
    show(await (await session.open()).resumeSchedule(name)),
  );
  named("remove", "delete a schedule, and leave the jobs that it made").action(
    async (name: string) => {
      if (!(await (await session.open()).removeSchedule(name)))
        throw new JobwardenError("NOT_FOUND", `There is no schedule "${name}"`);
      terminal.result({ removed: name }, () => [`The schedule "${name}" is removed`]);
    },
  );
}
