import { type Command, Option } from "commander";
import type { EnqueueOptions } from "../../queue/index.js";
import { usageError } from "../exit-codes.js";
import * as parsers from "./flag-parsers.js";

const UNIQUE_MODES = ["keep", "debounce", "rerun"] as const;

const JOB_FLAGS = {
  queue: ["-q, --queue <name>", 'the queue to put it in (default: "default")', String],
  priority: ["-p, --priority <number>", "higher starts first (default: 0)", parsers.number],
  delay: ["-d, --delay <duration>", "start no sooner than this from now", parsers.seconds],
  at: ["--at <time>", "start no sooner than this time, such as 2030-01-31T09:00", parsers.time],
  expire: ["-e, --expire <when>", "fail unless started within this, or by then", parsers.deadline],
  attempts: ["-a, --attempts <number>", "how many times to try (default: 1)", parsers.count(1)],
  backoff: [
    "--backoff <duration>",
    "the wait between attempts (default: doubling)",
    parsers.seconds,
  ],
  maxPostponements: [
    "--max-postponements <number>",
    "how often a RetryAfterError may postpone it without spending an attempt (default: 100)",
    parsers.count(0),
  ],
  timeout: ["-t, --timeout <duration>", "the time allowed for each attempt", parsers.seconds],
  parent: [
    "-P, --parent <id>",
    "a job that must finish first (repeatable)",
    parsers.repeatable(parsers.jobId),
  ],
  lax: ["--lax", "run once its parents have ended, even if they did not finish"],
  notes: ["-n, --notes <json>", "an object of fields to keep with the job", parsers.notes],
  key: ["-k, --key <key>", "jobs of one key start in order", String],
  keyConcurrency: [
    "--key-concurrency <number>",
    "jobs of the key at once (default: 1)",
    parsers.count(1),
  ],
  keyRate: ["--key-rate <rate>", "how often jobs of the key start, such as 10/1m", parsers.rate],
  unique: ["-u, --unique <key>", "add no duplicate of an unfinished job with this key", String],
  uniqueMode: [
    "--unique-mode <mode>",
    `what a duplicate does: ${UNIQUE_MODES.join(", ")} (default: keep)`,
    parsers.choice(UNIQUE_MODES),
  ],
  uniqueFor: [
    "--unique-for <duration>",
    "also add no duplicate for this long after the enqueue, even if the job has ended",
    parsers.interval,
  ],
} satisfies Record<
  string,
  [flags: string, help: string, parse?: (text: string, earlier: never) => unknown]
>;

type JobFlag = keyof typeof JOB_FLAGS;

/** The flags of a job, as parsed. */
export interface JobFlags extends Omit<EnqueueOptions, "parents" | "unique" | "transaction"> {
  parent?: string[];
  unique?: string;
  uniqueMode?: (typeof UNIQUE_MODES)[number];
  uniqueFor?: number;
}

/** Gives a command the flags that set the options of a new job, or change those of a stored one. */
export function addJobFlags(
  command: Command,
  heading: "Job options:" | "Changes:",
  except: JobFlag[] = [],
): Command {
  for (const [name, [flags, help, parse]] of Object.entries(JOB_FLAGS)) {
    if (except.includes(name as JobFlag)) continue;
    // When a job is changed, an omitted option keeps its value, so the help shows no defaults.
    const text = heading === "Changes:" ? help.replace(/ \(default.*/, "") : help;
    const option = new Option(flags, text).helpGroup(heading);
    command.addOption(parse ? option.argParser(parse as parsers.Parser<unknown>) : option);
  }
  return command;
}

/** Converts parsed job flags to the options of `enqueue`. */
export function toEnqueueOptions({
  parent,
  unique,
  uniqueMode,
  uniqueFor,
  ...unchanged
}: JobFlags): EnqueueOptions {
  if (uniqueMode && unique === undefined) throw usageError("--unique-mode needs --unique");
  if (uniqueFor && unique === undefined) throw usageError("--unique-for needs --unique");
  if (uniqueFor && uniqueMode && uniqueMode !== "keep")
    throw usageError(`--unique-for works only with --unique-mode keep, not ${uniqueMode}`);
  return {
    ...unchanged,
    ...(parent && { parents: parent }),
    ...(unique !== undefined && { unique: { key: unique, mode: uniqueMode, for: uniqueFor } }),
  };
}
