import type { Command } from "commander";
import { ignore, JobwardenError } from "../../base/index.js";
import { jobId } from "../flag-values.js";
import { printOutcome, showProgress } from "../outcomes.js";
import { findJob, type Session } from "../session.js";
import { onStopSignal } from "../signals.js";
import { detailLines } from "../text.js";
import { isolateFlag } from "./worker.js";

async function run(session: Session, id: string, isolate?: "thread" | "process"): Promise<void> {
  const queue = await session.open({ handlers: isolate ?? "here" });
  const job = await findJob(queue, id);
  const { state } = await job.info();
  let isInterrupted = false;
  const undos = [
    onStopSignal(() => {
      isInterrupted = true;
      queue.close({ grace: 0 }).catch(ignore);
    }),
  ];
  const follow = () => undos.push(showProgress(session.terminal, job));
  // A subscription to a job that has ended would be over at once.
  if (state === "waiting") follow();
  else undos.push(queue.on("started", (event) => event.job.id === id && follow()));
  try {
    const outcome = await queue.run(id);
    if (!isInterrupted || outcome.status === "finished") {
      printOutcome(session, id, outcome, (error) => detailLines(error).join("\n"));
      const waitsAgain = outcome.status !== "finished" && (await job.info()).state === "waiting";
      if (waitsAgain) session.terminal.remark(`Job ${id} waits for another attempt`);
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
export function addRun(program: Command, session: Session): void {
  program
    .command("run")
    .summary("run one job in the foreground")
    .description(
      "Make one attempt at a job here and now, even if it is delayed or has ended. Prints its result, or its error with the stack.",
    )
    .argument("<id>", "the job's id", jobId)
    .addOption(isolateFlag())
    .action((id: string, flags: { isolate?: "thread" | "process" }) =>
      run(session, id, flags.isolate),
    );
}
