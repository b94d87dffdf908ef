import type { Command } from "commander";
import { hasCode, JobwardenError } from "../../base/index.js";
import type { JobState } from "../../job/index.js";
import type { JobFilter, Queue, RetryOptions, StoredJob } from "../../queue/index.js";
import { mistake } from "../exit-codes.js";
import { each, jobId } from "../flag-values.js";
import {
  addFilterFlags,
  addJobFlags,
  type FilterFlags,
  type JobFlags,
  jobOptions,
  splitFilter,
} from "../job-flags.js";
import { findJob, type Session } from "../session.js";
import { counted } from "../text.js";

type OwnFlags = Omit<JobFlags, "queue"> & { toQueue?: string; reason?: string };
type Flags = FilterFlags & OwnFlags & { all?: boolean; dryRun?: boolean };

/** Something that is done to jobs, by id or by filter. */
interface Change {
  name: string;
  done: "retried" | "cancelled" | "removed";
  help: string;
  /** The states that it can be done in. */
  states: JobState[];
  /** The states that a filter means when it names none. Default: all of `states`. */
  usual?: JobState[];
  addFlags?(command: Command): unknown;
  one(job: StoredJob, flags: OwnFlags): Promise<void>;
  many(queue: Queue, filter: JobFilter, flags: OwnFlags): Promise<number>;
}

function retryOptions({ toQueue, ...flags }: OwnFlags): RetryOptions {
  return jobOptions({ ...flags, queue: toQueue });
}

const NOT_RUNNING: JobState[] = ["waiting", "finished", "failed", "cancelled"];

const CHANGES: Change[] = [
  {
    name: "retry",
    done: "retried",
    help: "Run jobs afresh, with all their attempts. A filter takes only failed jobs, unless it has --state.",
    states: NOT_RUNNING,
    // Otherwise `retry --task mail` would send every mail again.
    usual: ["failed"],
    addFlags: (command) =>
      addJobFlags(command, "Changes:", [
        "queue",
        "notes",
        "key",
        "keyConcurrency",
        "keyRate",
        "unique",
        "uniqueMode",
      ])
        .optionsGroup("Changes:")
        .option("--to-queue <name>", "move them to this queue")
        .option("--no-lax", "run only once their parents have finished"),
    one: (job, flags) => job.retry(retryOptions(flags)),
    many: (queue, filter, flags) => queue.retryMany(filter, retryOptions(flags)),
  },
  {
    name: "cancel",
    done: "cancelled",
    help: "Cancel waiting or running jobs, and the jobs that they made.",
    states: ["waiting", "running"],
    addFlags: (command) => command.option("--reason <text>", "why, to keep with each job"),
    async one(job, { reason }) {
      if (await job.cancel(reason)) return;
      throw new JobwardenError("CONFLICT", `Job ${job.id} has already ended`);
    },
    many: (queue, filter, { reason }) => queue.cancelMany(filter, reason),
  },
  {
    name: "remove",
    done: "removed",
    help: "Delete jobs that are not running.",
    states: NOT_RUNNING,
    one: (job) => job.remove(),
    many: (queue, filter) => queue.removeMany(filter),
  },
];

/** One job that cannot be changed is reported, and does not keep the others from it. */
async function changeEach(
  session: Session,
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
      session.fail(error);
    }
  }
  return count;
}

async function apply(session: Session, change: Change, ids: string[], flags: Flags): Promise<void> {
  const [given, { all, dryRun, ...own }] = splitFilter(flags);
  const byId = ids.length > 0;
  const byFilter = all || Object.values(given).some((value) => value !== undefined);
  if (byId && byFilter) throw mistake("Give ids or filters, not both");
  if (!byId && !byFilter) throw mistake(`Say which jobs to ${change.name}: ids, filters, or --all`);
  const wanted = given.states ?? (byId ? undefined : change.usual) ?? change.states;
  const states = wanted.filter((state) => change.states.includes(state));
  if (states.length === 0) throw mistake(`A ${wanted[0]} job cannot be ${change.done}`);
  const filter = byId ? { ids, states } : { ...given, states };
  const queue = await session.open();
  if (dryRun) {
    const { total } = await queue.jobs({ ...filter, limit: 1 });
    return session.terminal.result({ matched: total }, () => [
      `Would ${change.name} ${counted(total, "job")}`,
    ]);
  }
  const count = byId
    ? await changeEach(session, queue, ids, (job) => change.one(job, own))
    : await change.many(queue, filter, own);
  session.terminal.result({ [change.done]: count }, () => [
    `${counted(count, "job")} ${change.done}`,
  ]);
}

/** Adds `retry`, `cancel` and `remove`. */
export function addChanges(program: Command, session: Session): void {
  for (const change of CHANGES) {
    const command = program
      .command(change.name)
      .summary(`${change.name} jobs, by id or by filter`)
      .description(change.help)
      .argument("[ids...]", "the jobs' ids", each(jobId));
    addFilterFlags(command)
      .option("--all", "take every job, as a filter with no conditions")
      .option("--dry-run", "only count the jobs that match")
      .action((ids: string[], flags: Flags) => apply(session, change, ids, flags));
    change.addFlags?.(command);
  }
}
