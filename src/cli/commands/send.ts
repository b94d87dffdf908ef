import type { Command } from "commander";
import { deliverMessage } from "../../dashboard/operator/index.js";
import { jobId } from "../input/flag-parsers.js";
import { parseInput } from "../input/json-input.js";
import { findJob, type Invocation } from "../invocation.js";
import { describeAwaiting } from "../output/waits.js";

/** Adds `send`. */
export function addSend(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  program
    .command("send")
    .summary("send a job the message that it waits for")
    .description(
      "Give a job the message that its ctx.waitFor waits for, now or later. Exits with 4 if the job has ended, already has the message, or its wait has timed out.",
    )
    .argument("<id>", "the job's id", jobId)
    .argument("<name>", "the message's name")
    .argument("[json]", "its value")
    .action(async (id: string, name: string, json: string | undefined) => {
      const value = parseInput(json, "The message");
      const job = await findJob(await invocation.openQueue(), id);
      const before = await job.info();
      await deliverMessage(job, name, value);
      terminal.printResult({ id, sent: name }, () => [`Sent "${name}" to job ${id}`]);
      // A job keeps a message of any name, so a mistyped name would otherwise go unnoticed.
      const { awaiting } = before;
      if (awaiting && (awaiting.type === "sleep" || awaiting.name !== name))
        terminal.printNotice(
          `The job is not waiting for "${name}" now, and keeps it. It waits for ${describeAwaiting(before)}`,
        );
    });
}
