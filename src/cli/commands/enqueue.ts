import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { type Command, Option } from "commander";
import { errorMessage, formatDuration, hasCode, JobwardenError } from "../../base/index.js";
import type { Queue, StoredJob } from "../../queue/index.js";
import { inputFailure, mistake } from "../exit-codes.js";
import { interval } from "../flag-values.js";
import { type Entry, readEntries } from "../input-file.js";
import { addJobFlags, type JobFlags, jobOptions } from "../job-flags.js";
import { parseInput } from "../json-input.js";
import { printOutcome, progressOf, showProgress } from "../outcomes.js";
import type { Session } from "../session.js";
import { counted } from "../text.js";

interface Flags extends JobFlags {
  from?: string;
  wait?: boolean;
  waitTimeout?: number;
}

async function entriesFrom(session: Session, file: string): Promise<Entry[]> {
  const { stdin } = session.streams;
  if (file === "-") {
    if (stdin.isTTY) session.terminal.remark("Type one JSON input on each line, then Ctrl-D");
    return readEntries(await buffer(stdin), "standard input");
  }
  const bytes = await readFile(resolve(session.startFolder, file)).catch((error) => {
    if (error.code === "ENOENT") throw new JobwardenError("NOT_FOUND", `There is no file ${file}`);
    throw mistake(`${file} cannot be read: ${errorMessage(error)}`);
  });
  return readEntries(bytes, file);
}

/** The queue names a bad input by its position, and the user knows it by its line. */
function placed(error: JobwardenError, entries: Entry[]): JobwardenError {
  const message = error.message.replace(
    /^(?:Input (\d+) of \d+|The input)/,
    (whole, position = 1) => entries[position - 1]?.place ?? whole,
  );
  return new JobwardenError(error.code, message);
}

function summary(jobs: StoredJob[]): string {
  const added = jobs.filter((job) => job.isNew).length;
  const [only] = jobs;
  if (!only) return "Enqueued nothing: there are no inputs";
  if (jobs.length === 1) {
    return only.isNew ? `Enqueued job ${only.id}` : `Job ${only.id} has this unique key already`;
  }
  const duplicates =
    added < jobs.length ? `; ${jobs.length - added} more had a unique duplicate` : "";
  return `Enqueued ${counted(added, "job")}${duplicates}`;
}

/** A wait that nobody will end looks just like a slow job, unless it is pointed out. */
async function warnIfUnserved(session: Session, queue: Queue, job: StoredJob): Promise<void> {
  const [info, workers] = await Promise.all([job.info(), queue.workers()]);
  const isServed = workers.some(
    ({ queues, tasks }) => queues.includes(info.queue) && tasks.includes(info.task),
  );
  if (isServed || info.state !== "waiting") return;
  session.terminal.remark(`No worker takes "${info.task}" from the queue "${info.queue}" yet`);
}

async function wait(session: Session, queue: Queue, jobs: StoredJob[], timeout?: number) {
  const { terminal } = session;
  const [first] = jobs;
  if (!first) return;
  await warnIfUnserved(session, queue, first);
  const label = jobs.length > 1 ? counted(jobs.length, "job") : `Job ${first.id}`;
  const progress = jobs.length > 1 ? progressOf(terminal, label) : undefined;
  const unsubscribe = progress ? undefined : showProgress(terminal, first);
  terminal.status(`${label}: waiting`);
  let ended = 0;
  const outcomes = await Promise.all(
    jobs.map(async (job) => {
      const outcome = await job.outcome({ timeout }).catch((error) => {
        if (!hasCode(error, "AWAIT_TIMEOUT")) throw error;
      });
      if (outcome) progress?.((100 * ++ended) / jobs.length);
      return { id: job.id, outcome };
    }),
  ).finally(unsubscribe);
  for (const { id, outcome } of outcomes) {
    if (outcome) printOutcome(session, id, outcome);
    else {
      const message = `Job ${id} has not ended after ${formatDuration(timeout ?? 0)}, and is left as it is`;
      session.fail(new JobwardenError("AWAIT_TIMEOUT", message));
    }
  }
}

async function enqueue(session: Session, task: string, json: string | undefined, flags: Flags) {
  const { from, wait: waits, waitTimeout, ...rest } = flags;
  const { terminal } = session;
  if (from !== undefined && json !== undefined) throw mistake("Give an input or --from, not both");
  const options = jobOptions(rest);
  const entries =
    from === undefined
      ? [{ input: parseInput(json), place: "The input" }]
      : await entriesFrom(session, from);
  const queue = await session.open({ create: true });
  const inputs = entries.map(({ input }) => input);
  const jobs = await queue.enqueueMany(task, inputs, options).catch((error) => {
    throw placed(inputFailure(task, error), entries);
  });
  if (waits || from !== undefined || !jobs[0]?.isNew) terminal.remark(summary(jobs));
  if (waits) return wait(session, queue, jobs, waitTimeout);
  const added = jobs.map(({ id, isNew }) => ({ id, task, isNew }));
  terminal.result(from === undefined ? added[0] : added, () => jobs.map(({ id }) => id));
}

/** Adds `enqueue`. */
export function addEnqueue(program: Command, session: Session): void {
  const command = program
    .command("enqueue")
    .summary("add a job, or one for each input in a file")
    .description(
      "Add a job and print its id. With --tasks, the task's name and input are checked, and its defaults apply.",
    )
    .argument("<task>", "the task's name")
    .argument("[json]", "its input")
    .option(
      "-f, --from <file>",
      "add a job for each line of a JSON Lines file or item of a JSON array, all or none; - is standard input",
    )
    .option(
      "-w, --wait",
      "show progress, print the result, and exit with 1 if the job does not finish",
    )
    .addOption(
      new Option("--wait-timeout <duration>", "wait, but exit with 6 after this; the job goes on")
        .argParser(interval)
        .implies({ wait: true }),
    );
  addJobFlags(command, "Job options:").action(
    (task: string, json: string | undefined, flags: Flags) => enqueue(session, task, json, flags),
  );
}
