import { type Duration, duration, invalid, timestamp } from "../base/index.js";
import type { JobInfo, Queue, QueueOptions, TaskMap, UntypedTasks } from "../queue/index.js";
import { type CheckApp, type InferAppUse, openQueue } from "../queue/queue.js";
import { memoryStore } from "../store/memory/index.js";

/** The clock of a test queue. It stands still until it is moved. */
export interface TestClock {
  now(): Date;
  /** Moves the clock forward. Delays, backoffs, expiries, rates, locks and schedules all follow it; `timeout` does not. */
  advance(time: Duration): void;
}

/** A real queue in memory, with a clock that the test moves. Its `drain` runs the jobs of every queue. */
export interface TestQueue<Tasks = UntypedTasks> extends Queue<Tasks> {
  readonly clock: TestClock;
  /** The stored jobs, of one task or all, oldest first. */
  enqueued(task?: keyof Tasks & string): Promise<JobInfo[]>;
}

/** Options of `createTestQueue`. */
export interface TestQueueOptions<Tasks, App, Schemas = unknown, Inputs = unknown>
  extends Omit<QueueOptions<Tasks, App, Schemas, Inputs>, "store" | "create" | "migrate"> {
  /** Where the clock starts. Default: the real time. */
  now?: Date | number | undefined;
}

type UntypedOptions = TestQueueOptions<UntypedTasks, unknown>;
type OptionName = keyof UntypedOptions;

/**
 * Opens a queue for a test. Nothing runs until `drain`, `runOne`, `run` or `work` is called.
 *
 * @example
 * ```ts
 * import { createTestQueue } from "jobwarden/testing";
 *
 * const queue = await createTestQueue({ tasks: { greet: (name: string) => `Hello, ${name}` } });
 * const job = await queue.enqueue("greet", "Ada", { delay: "1h" });
 * queue.clock.advance("1h");
 * await queue.drain();
 * console.log(await job.await()); // Hello, Ada
 * await queue.close();
 * ```
 */
export async function createTestQueue<
  Tasks extends TaskMap<App> = UntypedTasks,
  App = unknown,
  Schemas = unknown,
  Inputs = unknown,
  Given extends OptionName = OptionName,
  Needed = unknown,
>(
  options?: TestQueueOptions<Tasks, App, Schemas, Inputs> & InferAppUse<Given, Needed>,
): Promise<CheckApp<TestQueue<Tasks>, Given, Needed>> {
  return (await openTestQueue(options as UntypedOptions)) as CheckApp<
    TestQueue<Tasks>,
    Given,
    Needed
  >;
}

async function openTestQueue(options: UntypedOptions = {}): Promise<TestQueue> {
  const { now: start = Date.now(), ...rest } = options;
  if ("store" in rest) throw invalid("createTestQueue: store", "left out", rest.store);
  let time = timestamp(start, "createTestQueue: now");
  const store = memoryStore({ now: () => time });
  const queue = await openQueue({ ...rest, store }, { ignoresTransactions: true });
  // Drain these queues too, although they may be empty: a job may enqueue a child there and wait for it.
  const declared = Object.values(rest.tasks ?? {}).flatMap((task) =>
    typeof task === "function" ? [] : (task.queue ?? []),
  );
  return {
    ...queue,
    clock: {
      now: () => new Date(time),
      advance(by) {
        time = timestamp(time + duration(by, "advance"), "advance: the time");
      },
    },
    async drain(drainOptions) {
      const total = { finished: 0, failed: 0, retried: 0 };
      // A job may enqueue into a queue that was empty, so repeat until no new queue appears.
      for (let known = -1; ; ) {
        const names = [
          ...declared,
          ...(await queue.schedules()).map((each) => each.queue),
          ...Object.keys((await queue.stats()).queues),
        ];
        const queues = [...new Set(["default", ...names])];
        if (queues.length <= known) return total;
        known = queues.length;
        const drained = await queue.drain({ queues, ...drainOptions });
        for (const key of ["finished", "failed", "retried"] as const) total[key] += drained[key];
      }
    },
    async enqueued(task) {
      const { jobs } = await queue.jobs({
        tasks: task === undefined ? undefined : [task],
        limit: 1e9,
      });
      return jobs.reverse();
    },
  };
}
