import * as Effect from "effect/Effect";
import { cancelled, decode, guarded, JobwardenError, suggest } from "../../../base/index.js";
import { BUILT_IN_COMMANDS } from "../../admin/broadcast.js";
import { readOutcomes } from "../../client/job-reader.js";
import { claimLostError } from "../../client/refusals.js";
import { decodeResult } from "../../format/values.js";
import type { JobExecutor } from "../execution/executor.js";
import { fromPromise } from "../runtime/effects.js";
import type { Loop } from "../runtime/loop-supervisor.js";
import type { WorkerCore } from "../worker.js";

/** Polls the worker's inbox. It runs the commands, and aborts the jobs that are no longer this worker's. */
export function commandLoop(worker: WorkerCore): Loop {
  const { id, client, settings, claims } = worker;
  /** The commands that have been run. The next poll tells the store to delete them. */
  let handled: string[] = [];

  const poll = fromPromise(async () => {
    // A job that is claimed during the poll is not in its answer, and must not be taken for lost.
    const held = [...claims.executors];
    const { commands, running } = await client.once((store) => store.inbox(id, handled));
    handled = commands.map((command) => command.id);
    for (const { body } of commands) {
      const [command, ...args] = decode(body) as [string, ...unknown[]];
      guarded(
        () => handleCommand(worker, command, args),
        (error) => worker.reportError(`The command "${command}" failed`, error),
      );
    }
    const valid = new Set(running.map((claim) => `${claim.id}:${claim.claim}`));
    const lost = held.filter(
      ({ job, phase }) => phase !== "decided" && !valid.has(`${job.id}:${job.claim}`),
    );
    await abortLostJobs(worker, lost);
  });

  const sleep = worker.commandSignal.wait(settings.commandInterval);
  return Effect.forever(Effect.andThen(sleep, poll), { disableYield: true });
}

function handleCommand(worker: WorkerCore, command: string, args: unknown[]): unknown {
  // The last match is the latest claim: the handler of an aborted attempt may still be running beside it.
  const findJob = (id: unknown) =>
    [...worker.running, ...worker.claims.executors].findLast(({ job }) => job.id === id);

  switch (command) {
    case "jobs":
      return worker.setSlots("size", args[0] as number);
    case "spare":
      return worker.setSlots("spare", args[0] as number);
    case "stop":
      return findJob(args[0])?.fail(
        new JobwardenError("EXITED", `Job ${args[0]} was stopped by a command`),
      );
    case "kill": {
      const executor = findJob(args[1]);
      if (!executor || executor.sendSignal(args[0] as NodeJS.Signals)) return;
      throw new JobwardenError("INVALID", `Job ${executor.id} has no process of its own to signal`);
    }
  }
  const { commands } = worker.settings;
  const custom = commands?.get(command);
  if (custom) return custom(...args);
  const hint = suggest(command, [...BUILT_IN_COMMANDS.keys(), ...(commands?.keys() ?? [])]);
  throw new JobwardenError("INVALID", `${worker.label} has no command "${command}". ${hint}`);
}

/** Aborts jobs that have been cancelled or given to another worker, each with its reason. */
async function abortLostJobs({ client }: WorkerCore, executors: JobExecutor[]): Promise<void> {
  const ids = executors.map(({ job }) => job.id);
  const outcomes = await readOutcomes(client.once, ids);
  for (const executor of executors) {
    const outcome = outcomes.get(executor.job.id);
    const wasCancelled = outcome?.status === "cancelled";
    executor.releaseToStore(
      wasCancelled ? cancelled(decodeResult(outcome)) : claimLostError(executor.id),
    );
  }
}
