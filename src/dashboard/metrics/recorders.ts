import { subscribe, unsubscribe } from "node:diagnostics_channel";
import {
  liveTrees,
  type Ref,
  type RestartEvent,
  registeredNames,
  type Service,
  type TreeNode,
  whereis,
} from "../../actor/index.js";
import { passive, type Undo } from "../../base/index.js";
import { getKnownTasks } from "../../job/index.js";
import type { PoolEvent } from "../../pool/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { Counter, Histogram, OutcomeCounter } from "./series.js";

/** Metrics that follow events, until they are told to stop. */
export interface Recorder {
  metrics: Array<Counter | Histogram>;
  /** Called before a scrape, to add a series at 0 for what has appeared since the last. */
  declare?(): void;
  stop: Undo;
}

/** An id in its place would make a new series of every short-lived pool. */
const UNNAMED = "unnamed";

const OUTCOMES = { finished: "finished", failed: "failed", retrying: "retried" } as const;

const JOB_OUTCOMES = [...Object.values(OUTCOMES), "cancelled"];

/** A supervisor with more children than this has ids for names, which get no series in advance. */
const MOST_DECLARED_CHILDREN = 50;

/** The pools and supervisors of this process that have a name, or are not part of another service. */
function liveServices(kind: "pool" | "supervisor"): Array<{ name: string; tree: TreeNode }> {
  const named = registeredNames().flatMap((name) => {
    const tree = whereis<Ref & Partial<Service>>(name)?.tree?.();
    return tree ? { name, tree } : [];
  });
  const unnamed = liveTrees().flatMap((tree) => (whereis(tree.id) ? [] : { name: UNNAMED, tree }));
  return [...named, ...unnamed].filter(({ tree }) => tree.kind === kind);
}

function listen<Event>(channel: string, listener: (event: Event) => void): Undo {
  const onMessage = (message: unknown) => listener(message as Event);
  subscribe(channel, onMessage);
  return () => void unsubscribe(channel, onMessage);
}

function jobMetrics(prefix: string, labels: string[], outcomes: string[]) {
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

/** What this process does to the jobs of a queue. */
export function recordQueue(queue: AnyQueue): Recorder {
  const [waits, runs, outcomes] = jobMetrics("job", ["queue", "task"], JOB_OUTCOMES);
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

/** The jobs of every pool and pipeline stage in this process. */
export function recordPools(): Recorder {
  const [waits, runs, outcomes] = jobMetrics("pool", ["pool"], [...JOB_OUTCOMES, "abandoned"]);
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
  const declare = () => {
    for (const { name } of liveServices("pool")) outcomes.declare([name]);
  };
  return { metrics: [waits, runs, outcomes], declare, stop };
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
  const declare = () => {
    for (const { name } of liveServices("pool")) restarts.declare([name, "worker"]);
    for (const { name, tree } of liveServices("supervisor")) {
      if (tree.children.length > MOST_DECLARED_CHILDREN) continue;
      for (const child of tree.children) restarts.declare([name, child.id]);
    }
  };
  return { metrics: [restarts], declare, stop };
}
