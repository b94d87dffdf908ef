import { readFile } from "node:fs/promises";
import { resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { type Command, Option } from "commander";
import { errorMessage, formatDuration, hasCode, JobwardenError } from "../../base/index.js";
import type { Queue, StoredJob } from "../../queue/index.js";
import { toInputError, usageError } from "../exit-codes.js";
import { interval } from "../input/flag-parsers.js";
import { type InputEntry, readEntries } from "../input/input-file.js";
import { addJobFlags, type JobFlags, toEnqueueOptions } from "../input/job-flags.js";
import { parseInput } from "../input/json-input.js";
import type { Invocation } from "../invocation.js";
import { pluralize } from "../output/format.js";
import { createProgressBar, printOutcome, showProgress } from "../output/outcomes.js";

interface Flags extends JobFlags {
  from?: string;
  wait?: boolean;
  waitTimeout?: number;
}

async function readInputFile(invocation: Invocation, file: string): Promise<InputEntry[]> {
  const { stdin } = invocation.streams;
  if (file === "-") {
    if (stdin.isTTY)
      invocation.terminal.printNotice("Type one JSON input on each line, then Ctrl-D");
    return readEntries(await buffer(stdin), "standard input");
  }
  const bytes = await readFile(resolve(invocation.originalCwd, file)).catch((error) => {
    if (error.code === "ENOENT") throw new JobwardenError("NOT_FOUND", `There is no file ${file}`);
    throw usageError(`${file} cannot be read: ${errorMessage(error)}`);
  });
  return readEntries(bytes, file);
}

/**
 * The queue's error names a bad input by its index. This replaces the index with the input's line
 * in the file.
 */
function withInputLocation(error: JobwardenError, entries: InputEntry[]): JobwardenError {
  const message = error.message.replace(
    /^(?:Input (\d+) of \d+|The input)/,
    (whole, position = 1) => entries[position - 1]?.location ?? whole,
  );
  return new JobwardenError(error.code, message);
}

function formatSummary(jobs: StoredJob[]): string {
  const added = jobs.filter((job) => job.isNew).length;
  const [only] = jobs;
  if (!only) return "Enqueued nothing: there are no inputs";
  if (jobs.length === 1) {
    return only.isNew ? `Enqueued job ${only.id}` : `Job ${only.id} has this unique key already`;
  }
  const duplicates =
    added < jobs.length ? `; ${jobs.length - added} more had a unique duplicate` : "";
  return `Enqueued ${pluralize(added, "job")}${duplicates}`;
}

/** Without this warning, a job that no worker will take looks just like a slow job. */
async function warnIfNoWorker(invocation: Invocation, queue: Queue, job: StoredJob): Promise<void> {
  const [info, workers] = await Promise.all([job.info(), queue.workers()]);
  const hasWorker = workers.some(
    ({ queues, tasks }) => queues.includes(info.queue) && tasks.includes(info.task),
  );
  if (hasWorker || info.state !== "waiting") return;
  invocation.terminal.printNotice(
    `No worker takes "${info.task}" from the queue "${info.queue}" yet`,
  );
}

async function wait(invocation: Invocation, queue: Queue, jobs: StoredJob[], timeout?: number) {
  const { terminal } = invocation;
  const [first] = jobs;
  if (!first) return;
  await warnIfNoWorker(invocation, queue, first);
  const label = jobs.length > 1 ? pluralize(jobs.length, "job") : `Job ${first.id}`;
  const progress = jobs.length > 1 ? createProgressBar(terminal, label) : undefined;
  const unsubscribe = progress ? undefined : showProgress(terminal, first);
  terminal.setStatus(`${label}: waiting`);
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
    if (outcome) printOutcome(invocation, id, outcome);
    else {
      const message = `Job ${id} has not ended after ${formatDuration(timeout ?? 0)}, and is left as it is`;
      invocation.fail(new JobwardenError("AWAIT_TIMEOUT", message));
    }
  }
}

async function enqueue(
  invocation: Invocation,
  task: string,
  json: string | undefined,
  flags: Flags,
) {
  const { from, wait: shouldWait, waitTimeout, ...rest } = flags;
  const { terminal } = invocation;
  if (from !== undefined && json !== undefined)
    throw usageError("Give an input or --from, not both");
  const options = toEnqueueOptions(rest);
  const entries =
    from === undefined
      ? [{ input: parseInput(json), location: "The input" }]
      : await readInputFile(invocation, from);
  const queue = await invocation.openQueue({ create: true });
  const inputs = entries.map(({ input }) => input);
  const jobs = await queue.enqueueMany(task, inputs, options).catch((error) => {
    throw withInputLocation(toInputError(task, error), entries);
  });
  if (shouldWait || from !== undefined || !jobs[0]?.isNew)
    terminal.printNotice(formatSummary(jobs));
  if (shouldWait) return wait(invocation, queue, jobs, waitTimeout);
  const added = jobs.map(({ id, isNew }) => ({ id, task, isNew }));
  terminal.printResult(from === undefined ? added[0] : added, () => jobs.map(({ id }) => id));
}

/** Adds `enqueue`. */
export function addEnqueue(program: Command, invocation: Invocation): void {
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
    (task: string, json: string | undefined, flags: Flags) =>
      enqueue(invocation, task, json, flags),
  );
}
