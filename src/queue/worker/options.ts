import {
  anything,
  type Check,
  callback,
  type Duration,
  duration,
  finite,
  flag,
  invalid,
  JobwardenError,
  limit,
  listOf,
  period,
  readOptions,
  record,
  text,
  wholeNumber,
} from "../../base/index.js";
import { BUILT_IN_COMMANDS } from "../admin/broadcast.js";
import { name } from "../format/names.js";
import { toStoredDuration } from "../format/numbers.js";
import type { Task, TaskRegistry } from "../tasks/registry.js";

/** The options that every kind of worker takes. */
export interface RegisterOptions {
  /** Registers the worker for `whereis`, and shows in its status. Default: none. */
  name?: string | undefined;
  /** Default: `"default"` and every queue that one of its tasks names. */
  queues?: readonly string[] | undefined;
  /** Empties each queue before it takes from the next, whatever the priorities. Default: false. */
  strictOrder?: boolean | undefined;
  /** Default: every task that has a handler. */
  tasks?: readonly string[] | undefined;
  /** How long it may be silent before its jobs are given to others. Default: 30 seconds. */
  missingAfter?: Duration | undefined;
  /** At most half of `missingAfter`. Default: a quarter of it, or 5 seconds if that is less. */
  heartbeatInterval?: Duration | undefined;
  /** How often it polls for commands and cancellations. Default: 1 second. */
  commandInterval?: Duration | undefined;
  /** How long an aborted handler that ignores its signal keeps its slot and key. Default: 5 seconds. */
  abandonAfter?: Duration | undefined;
  /** Sent with each heartbeat: a value of up to 64 KiB, or a function that returns one. Default: none. */
  status?: unknown;
  /** Your own commands for `broadcast`, by name. Each gets the arguments that were sent. */
  commands?: Record<string, (...args: never[]) => unknown> | undefined;
  /** Gets the errors of its loops and commands, not those of jobs. Default: the queue's `onError`. */
  onError?: ((error: unknown) => unknown) | undefined;
}

/** Options of `work`. */
export interface WorkOptions extends RegisterOptions {
  /** How many jobs run at once. 0 pauses it. Default: 4. */
  concurrency?: number | undefined;
  /** More slots, kept for jobs of at least `spareMinPriority`. Default: 0. */
  spare?: number | undefined;
  /** Default: 1. */
  spareMinPriority?: number | undefined;
  /** How many jobs of a task this worker runs at once, by task name. Default: no limit. */
  limits?: Record<string, number> | undefined;
  /** Jobs to claim ahead of a free slot. They count as running, and other workers cannot have them. Default: 0. */
  prefetch?: number | undefined;
  /** About how often it prunes. `Infinity` leaves that to others. Default: 1 minute. */
  repairInterval?: Duration | undefined;
}

function mapOf<T>(item: Check<T>): Check<Map<string, T>> {
  return (value, what) =>
    new Map(
      Object.entries(record(value, what)).map(([key, each]) => [key, item(each, `${what}.${key}`)]),
    );
}

/** The checks for `RegisterOptions`. */
export const registerChecks = {
  name: text,
  queues: listOf(name),
  strictOrder: flag,
  tasks: listOf(name),
  missingAfter: period,
  heartbeatInterval: period,
  commandInterval: period,
  abandonAfter: duration,
  status: anything,
  commands: mapOf(callback<(...args: unknown[]) => unknown>),
  onError: callback<(error: unknown) => unknown>,
};

/** The checks for `WorkOptions`. */
export const workChecks = {
  ...registerChecks,
  concurrency: wholeNumber(0),
  spare: wholeNumber(0),
  spareMinPriority: finite,
  limits: mapOf(limit(0)),
  prefetch: wholeNumber(0),
  repairInterval: (value: unknown, what: string) =>
    value === Number.POSITIVE_INFINITY ? value : period(value, what),
};

const DEFAULTS = {
  strictOrder: false,
  commandInterval: 1000,
  abandonAfter: 5000,
  repairInterval: 60_000,
  concurrency: 4,
  spare: 0,
  spareMinPriority: 1,
  prefetch: 0,
};

/** A worker's options, checked and with their defaults. */
export type WorkerSettings = ReturnType<typeof readSettings>;

/**
 * Checks a worker's options and fills in the defaults. `needsHandlers` is false for a custom
 * worker.
 */
export function readSettings(
  where: string,
  given: unknown,
  known: TaskRegistry,
  needsHandlers = true,
) {
  const read = readOptions(
    where,
    given,
    (needsHandlers ? workChecks : registerChecks) as typeof workChecks,
  );
  const tasks: Task[] = read.tasks
    ? [...new Set(read.tasks)].map((task) => known.get(task))
    : needsHandlers
      ? known.runnable
      : known.all;
  const withoutHandler = needsHandlers && tasks.find((task) => !task.run);
  if (withoutHandler || tasks.length === 0) {
    const problem = withoutHandler
      ? `the task "${withoutHandler.name}" has no handler`
      : "the queue has no task with a handler";
    throw new JobwardenError("INVALID", `${where}: ${problem}`);
  }
  for (const task of read.limits?.keys() ?? []) known.get(task);
  if (read.queues?.length === 0)
    throw invalid(`${where}: queues`, "at least one name", read.queues);
  const taken = [...(read.commands?.keys() ?? [])].find((command) =>
    BUILT_IN_COMMANDS.has(command),
  );
  if (taken) throw new JobwardenError("INVALID", `${where}: the command "${taken}" is built in`);
  const missingAfter = toStoredDuration(read.missingAfter ?? 30_000);
  const { heartbeatInterval = Math.min(missingAfter / 4, 5000) } = read;
  if (heartbeatInterval > missingAfter / 2) {
    throw invalid(
      `${where}: heartbeatInterval`,
      `at most half of missingAfter (${missingAfter} ms)`,
      heartbeatInterval,
    );
  }
  return {
    ...DEFAULTS,
    ...read,
    tasks,
    queues: [...new Set(read.queues ?? ["default", ...tasks.flatMap((task) => task.queue ?? [])])],
    missingAfter,
    heartbeatInterval,
  };
}
