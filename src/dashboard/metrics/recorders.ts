import { subscribe, unsubscribe } from "node:diagnostics_channel";
import type { RestartEvent } from "../../actor/index.js";
import { passive, type Undo } from "../../base/index.js";
import { getKnownTasks } from "../../job/index.js";
import type { PoolEvent } from "../../pool/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { Counter, Histogram, OutcomeCounter } from "./series.js";
import { type ServiceSnapshot, UNNAMED } from "./service-snapshot.js";

/** A set of metrics that events keep up to date until `stop` is called. */
export interface Recorder {
  metrics: Array<Counter | Histogram>;
  /**
   * Called before each scrape, to add a series at 0 for each service that has appeared since the
   * last.
   */
  declare?(snapshot: ServiceSnapshot): void;
  stop: Undo;
}

const OUTCOMES = { finished: "finished", failed: "failed", retrying: "retried" } as const;

const JOB_OUTCOMES = [...Object.values(OUTCOMES), "cancelled"];

/**
 * A supervisor with more children than this probably names them by generated ids, so they get no
 * series in advance.
 */
const MAX_DECLARED_CHILDREN = 50;

function findServices({ services }: ServiceSnapshot, kind: "pool" | "supervisor") {
  return services.filter(({ tree }) => tree.kind === kind);
}

function listen<Event>(channel: string, listener: (event: Event) => void): Undo {
  const onMessage = (message: unknown) => listener(message as Event);
  subscribe(channel, onMessage);
  return () => void unsubscribe(channel, onMessage);
}

function createJobMetrics(prefix: string, labels: string[], outcomes: string[]) {
  return [
    new Histogram(`${prefix}_wait_seconds`, "From when an attempt was due to its start.", labels),
    new Histogram(`${prefix}_run_seconds`, "How long attempts ran.", labels),
    new OutcomeCounter(
      `${prefix}_outcomes_total`,
      "Jobs that ended or were retried.",
      labels,
      outcomes,
    ),
  ] as const;
}

/** Records the waits, run times and outcomes of the queue's jobs in this process. */
export function recordQueue(queue: AnyQueue): Recorder {
  const [waits, runs, outcomes] = createJobMetrics("job", ["queue", "task"], JOB_OUTCOMES);
  for (const known of getKnownTasks(queue)) outcomes.declare([known.queue, known.task]);
  const undos = [
    queue.on("started", ({ job, waited }) => {
      outcomes.declare([job.queue, job.task]);
      waits.observe([job.queue, job.task], waited);
    }),
    queue.on("cancelled", ({ job }) => outcomes.count([job.queue, job.task], "cancelled")),
    ...(["finished", "failed", "retrying"] as const).map((type) =>
      queue.on(
        type,
        passive((event) => {
          const labels = [event.job.queue, event.job.task];
          if (!("endedByStore" in event)) runs.observe(labels, event.duration);
          outcomes.count(labels, OUTCOMES[type]);
        }),
      ),
    ),
  ];
  return {
    metrics: [waits, runs, outcomes],
    stop() {
      for (const undo of undos) undo();
    },
  };
}

/** Records the jobs of every pool and pipeline stage in this process. */
export function recordPools(): Recorder {
  const [waits, runs, outcomes] = createJobMetrics(
    "pool",
    ["pool"],
    [...JOB_OUTCOMES, "abandoned"],
  );
  const phases = new WeakMap<object, { since: number; isRunning: boolean }>();
  const stop = listen<PoolEvent>("jobwarden:pool", (event) => {
    const { type, job } = event;
    if (type === "progress" || type === "note") return;
    const pool = event.pool.name ?? UNNAMED;
    if (type === "abandoned") return void outcomes.count([pool], type);
    outcomes.declare([pool]);
    const now = performance.now();
    if (type === "enqueued")
      return void phases.set(job, { since: now + job.startsIn, isRunning: false });
    const phase = phases.get(job);
    if (type === "started") {
      if (phase) waits.observe([pool], now - phase.since);
      return void phases.set(job, { since: now, isRunning: true });
    }
    if (phase?.isRunning) runs.observe([pool], now - phase.since);
    outcomes.count([pool], type === "cancelled" ? type : OUTCOMES[type]);
    if (event.type === "retrying") phases.set(job, { since: now + event.delay, isRunning: false });
  });
  const declare = (snapshot: ServiceSnapshot) => {
    for (const { name } of findServices(snapshot, "pool")) outcomes.declare([name]);
  };
  return { metrics: [waits, runs, outcomes], declare, stop };
}

/** Records the restarts of every supervisor and pool in this process. */
export function recordRestarts(): Recorder {
  const restarts = new Counter("restarts_total", "Children and workers that were started again.", [
    "supervisor",
    "child",
  ]);
  const stop = listen<RestartEvent>("jobwarden:supervisor", ({ supervisor, child }) =>
    restarts.add([supervisor.name ?? UNNAMED, child]),
  );
  const declare = (snapshot: ServiceSnapshot) => {
    for (const { name } of findServices(snapshot, "pool")) restarts.declare([name, "worker"]);
    for (const { name, tree } of findServices(snapshot, "supervisor")) {
      if (tree.children.length > MAX_DECLARED_CHILDREN) continue;
      for (const child of tree.children) restarts.declare([name, child.id]);
    }
  };
  return { metrics: [restarts], declare, stop };
}
