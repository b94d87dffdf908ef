import { JOB_STATES } from "../../job/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { withStoreTimeout } from "../store-timeout.js";
import { Counter, Gauge } from "./series.js";

/** Less than Prometheus's default scrape timeout of 10 seconds. */
const STORE_TIMEOUT = 5000;

/**
 * Reads the metrics of the whole store. If the store is down they are omitted, so that the scrape
 * still returns the others.
 */
export async function readStoreGauges(queue: AnyQueue): Promise<Counter[]> {
  const up = new Gauge("store_up", "Whether the store answered this scrape.");
  const stats = await withStoreTimeout(STORE_TIMEOUT, queue.stats()).catch(() => undefined);
  if (!stats) return [up.add([], 0)];
  const jobs = new Gauge("jobs", "Stored jobs.", ["queue", "state"]);
  const ready = new Gauge("ready_jobs", "Waiting jobs that could be claimed now.", ["queue"]);
  const oldest = new Gauge(
    "oldest_waiting_seconds",
    "How long the oldest ready job has been due.",
    ["queue"],
  );
  const paused = new Gauge("queue_paused", "Whether the queue is paused.", ["queue"]);
  for (const [name, counts] of Object.entries(stats.queues)) {
    for (const state of JOB_STATES) jobs.add([name, state], counts[state]);
    ready.add([name], counts.waiting - counts.delayed - counts.blocked - counts.parked);
    oldest.add([name], counts.oldestWait / 1000);
    paused.add([name], Number(counts.paused));
  }
  return [
    up.add([], 1),
    jobs,
    ready,
    oldest,
    paused,
    new Counter("enqueued_total", "Jobs ever added to the store.").add([], stats.enqueued),
    new Gauge("workers", "Registered workers.", ["state"])
      .add(["active"], stats.workers.active)
      .add(["idle"], stats.workers.idle),
    new Gauge("locks", "Holds on locks.").add([], stats.locks),
  ];
}
