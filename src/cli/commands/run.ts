import type { Command } from "commander";
import { ignore, JobwardenError } from "../../base/index.js";
import { EXIT } from "../exit-codes.js";
import { jobId } from "../input/flag-parsers.js";
import { findJob, type Invocation } from "../invocation.js";
import { formatDetails } from "../output/format.js";
import { printOutcome, showProgress } from "../output/outcomes.js";
import { describeAwaiting } from "../output/waits.js";
import { onStopSignal } from "../signals.js";
import { isolateOption } from "./worker.js";

async function run(
  invocation: Invocation,
  id: string,
  isolate?: "thread" | "process",
): Promise<void> {
  const queue = await invocation.openQueue({ handlers: isolate ?? "here" });
  const job = await findJob(queue, id);
  const { state } = await job.info();
  let isInterrupted = false;
  const undos = [
    onStopSignal(() => {
      isInterrupted = true;
      queue.close({ grace: 0 }).catch(ignore);
    }),
  ];
  const subscribe = () => undos.push(showProgress(invocation.terminal, job));
  // A subscription to a job that has ended closes at once, so wait until the job starts again.
  if (state === "waiting") subscribe();
  else undos.push(queue.on("started", (event) => event.job.id === id && subscribe()));
  try {
    const outcome = await queue.run(id);
    if (!isInterrupted || outcome.status === "finished") {
      const after = outcome.status === "finished" ? undefined : await job.info();
      // A snooze or a wait ends only the attempt, so people are not told that the job was cancelled.
      const isPaused = outcome.status === "cancelled" && after?.state === "waiting";
      if (isPaused && !invocation.terminal.isJson) invocation.setExitCode(EXIT.jobFailed);
      else printOutcome(invocation, id, outcome, (error) => formatDetails(error).join("\n"));
      if (after?.state === "waiting") {
        const awaited = describeAwaiting(after) ?? "another attempt";
        invocation.terminal.printNotice(`Job ${id} waits for ${awaited}`);
      }
      return;
    }
  } catch (error) {
    if (!isInterrupted) throw error;
  } finally {
    for (const undo of undos) undo();
  }
  throw new JobwardenError("STOPPED", `Job ${id} was interrupted, and goes back to its queue`);
}

/** Adds `run`. */
export function addRun(program: Command, invocation: Invocation): void {
  program
    .command("run")
    .summary("run one job in the foreground")
    .description(
      "Make one attempt at a job here and now, even if it is delayed or has ended. Prints its result, or its error with the stack.",
    )
    .argument("<id>", "the job's id", jobId)
    .addOption(isolateOption())
    .action((id: string, flags: { isolate?: "thread" | "process" }) =>
      run(invocation, id, flags.isolate),
    );
}
