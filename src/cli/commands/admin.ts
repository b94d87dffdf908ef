import type { Command } from "commander";
import { JobwardenError } from "../../base/index.js";
import { repeatable } from "../input/flag-parsers.js";
import type { Invocation } from "../invocation.js";
import { pluralize } from "../output/format.js";

const BROADCAST_HELP = `
Every worker knows these, and those in its workOptions.commands:
  jobs N           run N jobs at once; 0 pauses the worker
  spare N          keep N spare slots
  stop ID          fail the running attempt of a job
  kill SIGNAL ID   signal a job's process (needs --isolate process)`;

function parseJsonOrText(argument: string): unknown {
  try {
    const value = JSON.parse(argument);
    // An integer too large for a number is probably an id, so it stays a string.
    return /^\d+$/.test(argument) && !Number.isSafeInteger(value) ? argument : value;
  } catch {
    return argument;
  }
}

function addPauseAndResume(program: Command, invocation: Invocation): void {
  const descriptions = {
    pause: "keep all workers from starting a queue's jobs",
    resume: "undo pause",
  };
  for (const verb of ["pause", "resume"] as const) {
    program
      .command(verb)
      .description(descriptions[verb])
      .argument("[queue]", "the queue's name", "default")
      .action(async (name: string) => {
        const queue = await invocation.openQueue();
        const isKnown = Object.hasOwn((await queue.stats()).queues, name);
        await queue[verb](name);
        const data = { queue: name, paused: verb === "pause" };
        invocation.terminal.printResult(data, () => [`The queue "${name}" is ${verb}d`]);
        if (!isKnown)
          invocation.terminal.printNotice("It has no jobs: check its name with jobwarden stats");
      });
  }
}

/** Adds `pause`, `resume`, `broadcast` and `repair`. */
export function addAdminCommands(program: Command, invocation: Invocation): void {
  const { terminal } = invocation;
  addPauseAndResume(program, invocation);

  program
    .command("broadcast")
    .description("send a command to running workers")
    .argument("<command>", "its name")
    .argument("[args...]", "its arguments: each is JSON if it parses, or else text")
    .option("-w, --worker <id>", "only to this worker (repeatable)", repeatable(String))
    .addHelpText("after", BROADCAST_HELP)
    .action(async (command: string, args: string[], { worker }: { worker?: string[] }) => {
      const reached = await (await invocation.openQueue()).broadcast(
        command,
        args.map(parseJsonOrText),
        worker,
      );
      const notFoundMessage = worker
        ? `There is no worker ${worker.join(" or ")}`
        : "No workers are running";
      if (reached === 0) throw new JobwardenError("NOT_FOUND", notFoundMessage);
      terminal.printResult({ reached }, () => [`Sent to ${pluralize(reached, "worker")}`]);
    });

  program
    .command("repair")
    .summary("take jobs back from lost workers, and prune old ones")
    .description(
      "Take jobs back from lost workers and fail expired jobs. With --tasks, also prune the jobs that are past the retention of that module.",
    )
    .action(async () => {
      // The default retention could delete jobs that the application means to keep.
      const retention = { finished: Number.POSITIVE_INFINITY, cancelled: Number.POSITIVE_INFINITY };
      const repaired = await (await invocation.openQueue({ retention })).repair();
      const { workers, jobs, pruned } = repaired;
      terminal.printResult(repaired, () => [
        `${pluralize(workers, "lost worker")} removed, ${pluralize(jobs, "job")} taken back, ${pluralize(pruned, "old job")} pruned`,
      ]);
      if (!invocation.hasModule)
        terminal.printNotice("To prune, give --tasks: the module sets the retention");
    });
}
