import type { Command } from "commander";
import { JobwardenError } from "../../base/index.js";
import { each } from "../flag-values.js";
import type { Session } from "../session.js";
import { counted } from "../text.js";

const COMMANDS = `
Every worker knows these, and those in its workOptions.commands:
  jobs N           run N jobs at once; 0 pauses the worker
  spare N          keep N spare slots
  stop ID          fail the running attempt of a job
  kill SIGNAL ID   signal a job's process (needs --isolate process)`;

function jsonOrText(argument: string): unknown {
  try {
    const value = JSON.parse(argument);
    // Digits that no number can hold are an id of some kind.
    return /^\d+$/.test(argument) && !Number.isSafeInteger(value) ? argument : value;
  } catch {
    return argument;
  }
}

function addPauses(program: Command, session: Session): void {
  const helps = {
    pause: "keep all workers from starting a queue's jobs",
    resume: "undo pause",
  };
  for (const verb of ["pause", "resume"] as const) {
    program
      .command(verb)
      .description(helps[verb])
      .argument("[queue]", "the queue's name", "default")
      .action(async (name: string) => {
        const queue = await session.open();
        const isKnown = Object.hasOwn((await queue.stats()).queues, name);
        await queue[verb](name);
        const data = { queue: name, paused: verb === "pause" };
        session.terminal.result(data, () => [`The queue "${name}" is ${verb}d`]);
        if (!isKnown)
          session.terminal.remark("It has no jobs: check its name with jobwarden stats");
      });
  }
}

/** Adds `pause`, `resume`, `broadcast`, `unlock` and `repair`. */
export function addControls(program: Command, session: Session): void {
  const { terminal } = session;
  addPauses(program, session);

  program
    .command("broadcast")
    .description("send a command to running workers")
    .argument("<command>", "its name")
    .argument("[args...]", "its arguments: each is JSON if it parses, or else text")
    .option("-w, --worker <id>", "only to this worker (repeatable)", each(String))
    .addHelpText("after", COMMANDS)
    .action(async (command: string, args: string[], { worker }: { worker?: string[] }) => {
      const reached = await (await session.open()).broadcast(command, args.map(jsonOrText), worker);
      const none = worker ? `There is no worker ${worker.join(" or ")}` : "No workers are running";
      if (reached === 0) throw new JobwardenError("NOT_FOUND", none);
      terminal.result({ reached }, () => [`Sent to ${counted(reached, "worker")}`]);
    });

  program
    .command("unlock")
    .description("release every hold on a lock, whoever has it")
    .argument("<name>", "the lock's name")
    .action(async (name: string) => {
      const released = await (await session.open()).unlock(name);
      if (released === 0) throw new JobwardenError("NOT_FOUND", `Nobody holds the lock "${name}"`);
      terminal.result({ released }, () => [`${counted(released, "hold")} released`]);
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
      const repaired = await (await session.open({ retention })).repair();
      const { workers, jobs, pruned } = repaired;
      terminal.result(repaired, () => [
        `${counted(workers, "lost worker")} removed, ${counted(jobs, "job")} taken back, ${counted(pruned, "old job")} pruned`,
      ]);
      if (!session.hasModule)
        terminal.remark("To prune, give --tasks: the module sets the retention");
    });
}
