import { type Command, Option } from "commander";
import { formatDuration, ignore } from "../../base/index.js";
import type { Queue, Worker, WorkOptions } from "../../queue/index.js";
import { count, interval, number, repeatable, seconds, taskLimit } from "../input/flag-parsers.js";
import type { Invocation } from "../invocation.js";
import { pluralize } from "../output/format.js";
import { WorkerLog } from "../output/worker-log.js";
import { onStopSignal } from "../signals.js";

interface Flags
  extends Pick<
    WorkOptions,
    "name" | "spare" | "spareMinPriority" | "commandInterval" | "repairInterval" | "missingAfter"
  > {
  jobs?: number;
  queue?: string[];
  limit?: Array<[string, number]>;
  heartbeatInterval?: number;
  dequeueTimeout?: number;
  isolate?: "thread" | "process";
  fork?: boolean;
  grace?: number;
  quiet?: boolean;
  metricsPort?: number;
  metricsHost?: string;
}

const SIGNALS_HELP = `
INT and TERM stop the worker after its current jobs. QUIT, or a second INT,
stops it now: its jobs go back to the queue with no attempt spent.`;

/** The `--isolate` flag, shared by the commands that run handlers. */
export function isolateOption(): Option {
  const help = "run each handler in a thread or a child process, where a timeout can kill it";
  return new Option("--isolate <mode>", help).choices(["thread", "process"]);
}

/** A flag overrides the module's `workOptions`, which override the defaults. */
function toWorkOptions(flags: Flags, fromModule: WorkOptions): WorkOptions {
  const {
    jobs,
    queue,
    limit,
    dequeueTimeout,
    isolate,
    fork,
    grace,
    quiet,
    metricsPort,
    metricsHost,
    ...unchanged
  } = flags;
  return {
    spare: 1,
    // A long heartbeat interval, such as Minion's 300 seconds, must not make the worker look lost.
    missingAfter: unchanged.heartbeatInterval && Math.max(30_000, 4 * unchanged.heartbeatInterval),
    ...fromModule,
    ...unchanged,
    ...(jobs !== undefined && { concurrency: jobs }),
    ...(queue && { queues: queue }),
    ...(limit && { limits: { ...fromModule.limits, ...Object.fromEntries(limit) } }),
  };
}

function stopWorker(
  worker: Worker,
  log: WorkerLog,
  signal: string,
  grace: number | undefined,
): void {
  const { running } = worker.stats();
  const jobs = pluralize(running, "running job");
  const limit = grace ? ` for up to ${formatDuration(grace)}` : "";
  const plan =
    grace === 0 ? `giving back ${jobs}` : `waiting${limit} for ${jobs}; Ctrl-C stops now`;
  log.write("stopping", running > 0 ? `${signal}: ${plan}` : signal, {
    worker: worker.id,
    signal,
    grace,
  });
  void worker.stop({ grace });
}

/**
 * The worker serves its own metrics, because only its process knows the run times, the outcomes and
 * the claim loop's health.
 */
async function serveMetrics(
  invocation: Invocation,
  queue: Queue,
  { metricsPort: port, metricsHost: host }: Flags,
) {
  if (port === undefined && host === undefined) return undefined;
  const { serveDashboard } = await import("../../dashboard/index.js");
  return serveDashboard({ queue, ui: false, port, host, token: invocation.token });
}

async function work(invocation: Invocation, flags: Flags): Promise<void> {
  const log = new WorkerLog(invocation.terminal);
  const options = toWorkOptions(flags, (await invocation.loadModule()).workOptions);
  const queue = await invocation.openQueue({
    create: true,
    handlers: flags.fork ? "fork" : (flags.isolate ?? "here"),
    pollInterval: flags.dequeueTimeout,
    onError: log.writeError,
  });
  log.logJobEvents(queue, flags.quiet ?? false);
  const metrics = await serveMetrics(invocation, queue, flags);
  if (metrics) log.write("metrics", `at ${metrics.url}metrics`, { url: metrics.url });
  const starting = queue.work(options);
  const stopListening = onStopSignal((signal, isImmediate) =>
    starting.then(
      (worker) => stopWorker(worker, log, signal, isImmediate ? 0 : flags.grace),
      ignore,
    ),
  );
  try {
    const worker = await starting;
    const { concurrency, spare } = worker.stats();
    const [{ queues = [], tasks = [] } = {}] = await queue
      .workers({ ids: [worker.id] })
      .catch(() => []);
    const store = invocation.storeName;
    const slots = `${pluralize(concurrency, "slot")} and ${spare} spare`;
    log.write(
      "ready",
      `worker ${worker.id} on ${store}: ${pluralize(tasks.length, "task")}, ${slots}, queues ${queues.join(", ")}`,
      { worker: worker.id, pid: process.pid, store, concurrency, spare, queues, tasks },
    );
    await worker.exited;
    const { finished, failed, retried } = worker.stats();
    const totals = `${finished} finished, ${failed} failed, ${retried} retried`;
    log.write("stopped", totals, { worker: worker.id, finished, failed, retried });
  } finally {
    stopListening();
    await metrics?.close();
  }
}

/** Adds `worker`. */
export function addWorker(program: Command, invocation: Invocation): void {
  program
    .command("worker")
    .description("run jobs until stopped")
    .option("-j, --jobs <number>", "jobs to run at once (default: 4)", count(0))
    .option(
      "-q, --queue <name>",
      'a queue to take jobs from (repeatable; default: "default" and each queue that a task names)',
      repeatable(String),
    )
    .option(
      "-s, --spare <number>",
      "more slots, kept for jobs of high priority (default: 1)",
      count(0),
    )
    .option(
      "-S, --spare-min-priority <number>",
      "the priority that a spare slot needs (default: 1)",
      number,
    )
    .option(
      "-L, --limit <task=n>",
      "run at most n jobs of a task at once (repeatable)",
      repeatable(taskLimit),
    )
    .option(
      "-C, --command-interval <duration>",
      "how often to look for commands and cancellations (default: 1)",
      interval,
    )
    .option(
      "-D, --dequeue-timeout <duration>",
      "the longest wait before looking for jobs again (default: 0.05 on SQLite, else 0.5)",
      interval,
    )
    .option(
      "-I, --heartbeat-interval <duration>",
      "how often to send a heartbeat (default: 5)",
      interval,
    )
    .option(
      "-R, --repair-interval <duration>",
      "about how often to prune old jobs (default: 60)",
      interval,
    )
    .option(
      "--missing-after <duration>",
      "the silence after which others take its jobs (default: 30, or four heartbeats if longer)",
      interval,
    )
    .addOption(isolateOption())
    .addOption(
      new Option("--fork", "run each job in a new child process, which exits after it").conflicts(
        "isolate",
      ),
    )
    .option(
      "--grace <duration>",
      "how long running jobs get after INT or TERM (default: no limit)",
      seconds,
    )
    .option(
      "--metrics-port <number>",
      "serve /metrics and /health there; 0 picks a free one",
      count(0, 65_535),
    )
    .option(
      "--metrics-host <address>",
      "where; any but loopback needs $JOBWARDEN_TOKEN (default: 127.0.0.1)",
    )
    .option("--name <name>", "a name to show in the list of workers")
    .option("--quiet", "log no job that goes well")
    .addHelpText("after", SIGNALS_HELP)
    .action((flags: Flags) => work(invocation, flags));
}
