import type { Command } from "commander";
import { hasCode, JobwardenError } from "../../base/index.js";
import type { JobState } from "../../job/index.js";
import type { JobFilter, Queue, RetryOptions, StoredJob } from "../../queue/index.js";
import { usageError } from "../exit-codes.js";
import { addFilterFlags, type FilterFlags, splitFilter } from "../input/filter-flags.js";
import { jobId, repeatable } from "../input/flag-parsers.js";
import { addJobFlags, type JobFlags, toEnqueueOptions } from "../input/job-flags.js";
import { findJob, type Invocation } from "../invocation.js";
import { pluralize } from "../output/format.js";

type ActionFlags = Omit<JobFlags, keyof FilterFlags> & { toQueue?: string; reason?: string };
type Flags = FilterFlags & ActionFlags & { all?: boolean; dryRun?: boolean };

/** A command that acts on jobs, which are chosen by id or by filter. */
interface JobAction {
  name: string;
  pastTense: "retried" | "cancelled" | "removed";
  help: string;
  /** The job states that the action applies to. */
  states: JobState[];
  /** The states to match when a filter names none. Default: all of `states`. */
  defaultStates?: JobState[];
  addFlags?(command: Command): unknown;
  applyToOne(job: StoredJob, flags: ActionFlags): Promise<void>;
  applyToMany(queue: Queue, filter: JobFilter, flags: ActionFlags): Promise<number>;
}

function toRetryOptions({ toQueue, ...flags }: ActionFlags): RetryOptions {
  return toEnqueueOptions({ ...flags, queue: toQueue });
}

const NOT_RUNNING: JobState[] = ["waiting", "finished", "failed", "cancelled"];

const JOB_ACTIONS: JobAction[] = [
  {
    name: "retry",
    pastTense: "retried",
    help: "Run jobs afresh, with all their attempts. A filter takes only failed jobs, unless it has --state.",
    states: NOT_RUNNING,
    // Otherwise `retry --task mail` would send every mail again.
    defaultStates: ["failed"],
    addFlags: (command) =>
      addJobFlags(command, "Changes:", [
        "queue",
        "notes",
        "key",
        "keyConcurrency",
        "keyRate",
        "unique",
        "uniqueMode",
        "uniqueFor",
      ])
        .optionsGroup("Changes:")
        .option("--to-queue <name>", "move them to this queue")
        .option("--no-lax", "run only once their parents have finished"),
    applyToOne: (job, flags) => job.retry(toRetryOptions(flags)),
    applyToMany: (queue, filter, flags) => queue.retryMany(filter, toRetryOptions(flags)),
  },
  {
    name: "cancel",
    pastTense: "cancelled",
    help: "Cancel waiting or running jobs, and the jobs that they made.",
    states: ["waiting", "running"],
    addFlags: (command) => command.option("--reason <text>", "why, to keep with each job"),
    async applyToOne(job, { reason }) {
      if (await job.cancel(reason)) return;
      throw new JobwardenError("CONFLICT", `Job ${job.id} has already ended`);
    },
    applyToMany: (queue, filter, { reason }) => queue.cancelMany(filter, reason),
  },
  {
    name: "remove",
    pastTense: "removed",
    help: "Delete jobs that are not running.",
    states: NOT_RUNNING,
    applyToOne: (job) => job.remove(),
    applyToMany: (queue, filter) => queue.removeMany(filter),
  },
];

/**
 * Reports each job that is missing or in the wrong state, and continues with the others. Returns
 * how many were changed.
 */
async function applyById(
  invocation: Invocation,
  queue: Queue,
  ids: string[],
  apply: (job: StoredJob) => Promise<void>,
) {
  let count = 0;
  for (const id of new Set(ids)) {
    try {
      await apply(await findJob(queue, id));
      count++;
    } catch (error) {
      if (!hasCode(error, "NOT_FOUND") && !hasCode(error, "CONFLICT")) throw error;
      invocation.fail(error);
    }
  }
  return count;
}

async function runAction(
  invocation: Invocation,
  action: JobAction,
  ids: string[],
  flags: Flags,
): Promise<void> {
  const [given, { all, dryRun, ...actionFlags }] = splitFilter(flags);
  const byId = ids.length > 0;
  const byFilter = all || Object.values(given).some((value) => value !== undefined);
  if (byId && byFilter) {
    const hint = action.name === "retry" && given.queues ? ". To move jobs, use --to-queue" : "";
    throw usageError(`Give ids or filters, not both${hint}`);
  }
  if (!byId && !byFilter)
    throw usageError(`Say which jobs to ${action.name}: ids, filters, or --all`);
  const requested = given.states ?? (byId ? undefined : action.defaultStates) ?? action.states;
  const states = requested.filter((state) => action.states.includes(state));
  if (states.length === 0) throw usageError(`A ${requested[0]} job cannot be ${action.pastTense}`);
  const filter = byId ? { ids, states } : { ...given, states };
  const queue = await invocation.openQueue();
  if (dryRun) {
    const { total } = await queue.jobs({ ...filter, limit: 1 });
    return invocation.terminal.printResult({ matched: total }, () => [
      `Would ${action.name} ${pluralize(total, "job")}`,
    ]);
  }
  const count = byId
    ? await applyById(invocation, queue, ids, (job) => action.applyToOne(job, actionFlags))
    : await action.applyToMany(queue, filter, actionFlags);
  invocation.terminal.printResult({ [action.pastTense]: count }, () => [
    `${pluralize(count, "job")} ${action.pastTense}`,
  ]);
}

/** Adds `retry`, `cancel` and `remove`. */
export function addJobActions(program: Command, invocation: Invocation): void {
  for (const action of JOB_ACTIONS) {
    const command = program
      .command(action.name)
      .summary(`${action.name} jobs, by id or by filter`)
      .description(action.help)
      .argument("[ids...]", "the jobs' ids", repeatable(jobId));
    addFilterFlags(command)
      .option("--all", "take every job, as a filter with no conditions")
      .option("--dry-run", "only count the jobs that match")
      .action((ids: string[], flags: Flags) => runAction(invocation, action, ids, flags));
    action.addFlags?.(command);
  }
}
