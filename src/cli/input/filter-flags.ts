import type { Command } from "commander";
import { JOB_STATES, type JobState } from "../../job/index.js";
import type { JobFilter } from "../../queue/index.js";
import * as parsers from "./flag-parsers.js";

/** The flags that choose jobs, as parsed. */
export interface FilterFlags {
  state?: JobState[];
  queue?: string[];
  task?: string[];
  note?: string[];
  key?: string[];
  unique?: string[];
  batch?: string;
  before?: string;
}

/** Gives a command the flags that choose jobs. One that is about a single state leaves out `--state`. */
export function addFilterFlags(command: Command, { hasState = true } = {}): Command {
  command.optionsGroup("Filters (a job must match each; repeat one to match any of its values):");
  if (hasState) {
    command.option(
      "-s, --state <state>",
      JOB_STATES.join(", "),
      parsers.repeatable(parsers.choice(JOB_STATES)),
    );
  }
  return command
    .option("-q, --queue <name>", "in this queue", parsers.repeatable(String))
    .option("--task <name>", "of this task", parsers.repeatable(String))
    .option("--note <name>", "with a note of this name", parsers.repeatable(String))
    .option("-k, --key <key>", "with this key", parsers.repeatable(String))
    .option("-u, --unique <key>", "with this unique key", parsers.repeatable(String))
    .option("--batch <id>", "in this batch")
    .option("--before <id>", "with a lower id", parsers.jobId)
    .optionsGroup("Options:");
}

/** Splits a command's flags into a job filter and the rest. */
export function splitFilter<Flags extends FilterFlags>(
  flags: Flags,
): [JobFilter, Omit<Flags, keyof FilterFlags>] {
  const { state, queue, task, note, key, unique, batch, before, ...rest } = flags;
  return [
    { states: state, queues: queue, tasks: task, notes: note, keys: key, unique, batch, before },
    rest,
  ];
}
