import { type Command, Option } from "commander";
import { formatDuration, ignore } from "../../base/index.js";
import type { Queue, Worker, WorkOptions } from "../../queue/index.js";
import { count, each, interval, number, seconds, taskLimit } from "../flag-values.js";
import type { Session } from "../session.js";
import { onStopSignal } from "../signals.js";
import { counted } from "../text.js";
import { WorkerLog } from "../worker-log.js";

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
  grace?: number;
  quiet?: boolean;
  metricsPort?: number;
  metricsHost?: string;
}

const SIGNALS = `
INT and TERM stop the worker after its current jobs. QUIT, or a second INT,
stops it now: its jobs go back to the queue with no attempt spent.`;

/** The flag of the commands that run handlers. */
export function isolateFlag(): Option {
  const help = "run each handler in a thread or a child process, where a timeout can kill it";
  return new Option("--isolate <mode>", help).choices(["thread", "process"]);
}

/** A flag overrides the module's `workOptions`, which override the defaults. */
function workOptions(flags: Flags, own: WorkOptions): WorkOptions {
  const {
    jobs,
    queue,
    limit,
    dequeueTimeout,
    isolate,
    grace,
    quiet,
    metricsPort,
    metricsHost,
    ...same
  } = flags;
  return {
    spare: 1,
    // A slow heartbeat, such as Minion's 300 seconds, must not get the worker taken for lost.
    missingAfter: same.heartbeatInterval && Math.max(30_000, 4 * same.heartbeatInterval),
    ...own,
    ...same,
    ...(jobs !== undefined && { concurrency: jobs }),
    ...(queue && { queues: queue }),
    ...(limit && { limits: { ...own.limits, ...Object.fromEntries(limit) } }),
  };
}

function stopWorker(
  worker: Worker,
  log: WorkerLog,
  signal: string,
  grace: number | undefined,
): void {
  const { running } = worker.stats();
  const jobs = counted(running, "running job");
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

/** Run times, outcomes and the claim loop's health are known only to the worker's own process. */
async function serveMetrics(
  session: Session,
  queue: Queue,
  { metricsPort: port, metricsHost: host }: Flags,
) {
  if (port === undefined && host === undefined) return undefined;
  const { serveDashboard } = await import("../../dashboard/index.js");
  return serveDashboard({ queue, ui: false, port, host, token: session.token });
}

async function work(session: Session, flags: Flags): Promise<void> {
  const log = new WorkerLog(session.terminal);
  const options = workOptions(flags, (await session.module()).workOptions);
  const queue = await session.open({
    create: true,
    handlers: flags.isolate ?? "here",
    pollInterval: flags.dequeueTimeout,
    onError: log.error,
  });
  log.follow(queue, flags.quiet ?? false);
  const metrics = await serveMetrics(session, queue, flags);
  if (metrics) log.write("metrics", `at ${metrics.url}metrics`, { url: metrics.url });
  const starting = queue.work(options);
  const stopListening = onStopSignal((signal, now) =>
    starting.then((worker) => stopWorker(worker, log, signal, now ? 0 : flags.grace), ignore),
  );
  try {
    const worker = await starting;
    const { concurrency, spare } = worker.stats();
    const [{ queues = [], tasks = [] } = {}] = await queue
      .workers({ ids: [worker.id] })
      .catch(() => []);
    const store = session.storeName;
    const slots = `${counted(concurrency, "slot")} and ${spare} spare`;
    log.write(
      "ready",
      `worker ${worker.id} on ${store}: ${counted(tasks.length, "task")}, ${slots}, queues ${queues.join(", ")}`,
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
export function addWorker(program: Command, session: Session): void {
  program
    .command("worker")
    .description("run jobs until stopped")
    .option("-j, --jobs <number>", "jobs to run at once (default: 4)", count(0))
    .option(
      "-q, --queue <name>",
      'a queue to take jobs from (repeatable; default: "default" and each queue that a task names)',
      each(String),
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
      each(taskLimit),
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
    .addOption(isolateFlag())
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
    .addHelpText("after", SIGNALS)
    .action((flags: Flags) => work(session, flags));
}
