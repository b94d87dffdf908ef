import type { Command } from "commander";
import { formatDuration, JobwardenError } from "../../base/index.js";
import type { ScheduleInfo, ScheduleOptions, UntypedTasks } from "../../queue/index.js";
import { toInputError, usageError } from "../exit-codes.js";
import { choice, count, interval } from "../input/flag-parsers.js";
import { addJobFlags } from "../input/job-flags.js";
import { parseInput } from "../input/json-input.js";
import type { Invocation } from "../invocation.js";
import { formatLocalTime, formatRelativeTime } from "../output/format.js";
import { type Cell, formatTable } from "../output/table.js";

type Flags = Omit<ScheduleOptions<UntypedTasks>, "task" | "input">;

function toRow({ name, task, cron, timeZone, every, nextRun, lastRun }: ScheduleInfo): Cell[] {
  return [
    name,
    task,
    every === undefined ? `${cron} (${timeZone})` : `every ${formatDuration(every)}`,
    nextRun ? formatRelativeTime(nextRun) : { text: "paused", style: "yellow" },
    lastRun ? formatRelativeTime(lastRun) : "never",
  ];
}

function describeSchedule({ name, nextRun }: ScheduleInfo): string {
  const next =
    nextRun && `runs next at ${formatLocalTime(nextRun)} (${formatRelativeTime(nextRun)})`;
  return `The schedule "${name}" ${next ?? "is paused"}`;
}

/** Adds `schedule`, with `list`, `add`, `pause`, `resume` and `remove`. */
export function addSchedule(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  const show = (info: ScheduleInfo) => terminal.printResult(info, () => [describeSchedule(info)]);
  const list = async () => {
    const schedules = await (await invocation.openQueue()).schedules();
    const titles = ["NAME", "TASK", "WHEN", "NEXT", "LAST"];
    terminal.printResult(schedules, () =>
      formatTable(titles, schedules.map(toRow), terminal.width),
    );
    if (schedules.length === 0) terminal.printNotice("No schedules are stored");
  };
  const schedule = program
    .command("schedule")
    .alias("schedules")
    .description("list, add and change recurring jobs");

  schedule
    .command("list", { isDefault: true })
    .description("list the schedules (the default)")
    .allowExcessArguments()
    .action((_, { args: [unknownCommand] }: Command) => {
      if (unknownCommand === undefined) return list();
      throw usageError(
        `schedule has no command "${unknownCommand}". Give list, add, pause, resume or remove`,
      );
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
      choice(["skip", "once", "all"]),
    )
    .option("--max-missed <number>", "the most jobs for --missed all (default: 100)", count(1))
    .option(
      "--overlap <policy>",
      "if the last job has not ended: allow, skip, wait (default: allow)",
      choice(["allow", "skip", "wait"]),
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
    "uniqueFor",
  ]).action(async (name: string, task: string, json: string | undefined, flags: Flags) => {
    if ((flags.cron === undefined) === (flags.every === undefined))
      throw usageError("Give either --cron or --every");
    const input = parseInput(json);
    const queue = await invocation.openQueue({ create: true });
    await queue.schedule(name, { ...flags, task, input }).then(show, (error) => {
      throw toInputError(task, error);
    });
  });

  const addNamedCommand = (verb: string, help: string) =>
    schedule.command(verb).description(help).argument("<name>", "the schedule's name");
  addNamedCommand("pause", "make no more jobs until it is resumed").action(async (name: string) =>
    show(await (await invocation.openQueue()).pauseSchedule(name)),
  );
  addNamedCommand("resume", "go on from now").action(async (name: string) =>
    show(await (await invocation.openQueue()).resumeSchedule(name)),
  );
  addNamedCommand("remove", "delete a schedule, and leave the jobs that it made").action(
    async (name: string) => {
      if (!(await (await invocation.openQueue()).removeSchedule(name)))
        throw new JobwardenError("NOT_FOUND", `There is no schedule "${name}"`);
      terminal.printResult({ removed: name }, () => [`The schedule "${name}" is removed`]);
    },
  );
}
