import { subscribe, unsubscribe } from "node:diagnostics_channel";
import type { RestartEvent } from "../../actor/index.js";
import type { Undo } from "../../base/index.js";
import type { PoolEvent } from "../../pool/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { Counter, Histogram } from "./series.js";

/** Metrics that follow events, until they are told to stop. */
export interface Recorder {
  metrics: Array<Counter | Histogram>;
  stop: Undo;
}

/** An id in its place would make a new series of every short-lived pool. */
const UNNAMED = "unnamed";

const OUTCOMES = { finished: "finished", failed: "failed", retrying: "retried" } as const;

function listen<Event>(channel: string, listener: (event: Event) => void): Undo {
  const onMessage = (message: unknown) => listener(message as Event);
  subscribe(channel, onMessage);
  return () => void unsubscribe(channel, onMessage);
}

function jobMetrics(prefix: string, labels: string[]) {
  return [
    new Histogram(`${prefix}_wait_seconds`, "From when an attempt was due to its start.", labels),
    new Histogram(`${prefix}_run_seconds`, "How long attempts ran.", labels),
    new Counter(`${prefix}_outcomes_total`, "Jobs that ended or were retried.", [
      ...labels,
      "outcome",
    ]),
  ] as const;
}

/** What this process does to the jobs of a queue. */
export function recordQueue(queue: AnyQueue): Recorder {
  const [waits, runs, outcomes] = jobMetrics("job", ["queue", "task"]);
  const undos = [
    queue.on("started", ({ job, waited }) => waits.observe([job.queue, job.task], waited)),
    queue.on("cancelled", ({ job }) => outcomes.add([job.queue, job.task, "cancelled"])),
    ...(["finished", "failed", "retrying"] as const).map((type) =>
      queue.on(type, ({ job, duration }) => {
        runs.observe([job.queue, job.task], duration);
        outcomes.add([job.queue, job.task, OUTCOMES[type]]);
      }),
    ),
  ];
  return {
    metrics: [waits, runs, outcomes],
    stop() {
      for (const undo of undos) undo();
    },
  };
}

/** The jobs of every pool and pipeline stage in this process. */
export function recordPools(): Recorder {
  const [waits, runs, outcomes] = jobMetrics("pool", ["pool"]);
  const phases = new WeakMap<object, { since: number; isRunning: boolean }>();
  const stop = listen<PoolEvent>("jobwarden:pool", (event) => {
    const { type, job } = event;
    if (type === "progress" || type === "note") return;
    const pool = event.pool.name ?? UNNAMED;
    if (type === "abandoned") return void outcomes.add([pool, type]);
    const now = performance.now();
    if (type === "enqueued")
      return void phases.set(job, { since: now + job.startsIn, isRunning: false });
    const phase = phases.get(job);
    if (type === "started") {
      if (phase) waits.observe([pool], now - phase.since);
      return void phases.set(job, { since: now, isRunning: true });
    }
    if (phase?.isRunning) runs.observe([pool], now - phase.since);
    outcomes.add([pool, type === "cancelled" ? type : OUTCOMES[type]]);
    if (event.type === "retrying") phases.set(job, { since: now + event.delay, isRunning: false });
  });
  return { metrics: [waits, runs, outcomes], stop };
}

/** The restarts of every supervisor and pool in this process. */
export function recordRestarts(): Recorder {
  const restarts = new Counter("restarts_total", "Children and workers that were started again.", [
    "supervisor",
    "child",
  ]);
  const stop = listen<RestartEvent>("jobwarden:supervisor", ({ supervisor, child }) =>
    restarts.add([supervisor.name ?? UNNAMED, child]),
  );
  return { metrics: [restarts], stop };
}
