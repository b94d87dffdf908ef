import type { TreeNode } from "../../actor/index.js";
import { readOptions } from "../../base/index.js";
import type { AnyQueue } from "../../queue/index.js";
import { queueOption } from "../queue-option.js";
import { recordPools, recordQueue, recordRestarts } from "./recorders.js";
import { Gauge } from "./series.js";
import { snapshotServices } from "./service-snapshot.js";
import { readStoreGauges } from "./store-gauges.js";

/** Prometheus metrics, counted from when `createMetrics` was called. */
export interface Metrics extends AsyncDisposable {
  /** The `Content-Type` to send `text` with. */
  readonly contentType: string;
  /**
   * Every metric, in the text format. If the store is down, resolves within 5 seconds with
   * `jobwarden_store_up 0`.
   */
  text(): Promise<string>;
  /** Stops counting. The queue stays open. */
  close(): Promise<void>;
}

function createProcessGauge(roots: TreeNode[]): Gauge {
  const jobs = new Gauge("process_jobs", "Jobs in this process's pools, stages and isolates.", [
    "kind",
    "path",
    "state",
  ]);
  const visit = ({ id, kind, counts, children }: TreeNode, parentPath: string) => {
    for (const state of ["waiting", "running"]) {
      if (counts[state] !== undefined) jobs.add([kind, parentPath + id, state], counts[state]);
    }
    for (const child of children) visit(child, `${parentPath}${id}/`);
  };
  for (const tree of roots) visit(tree, "");
  return jobs;
}

/**
 * Collects the metrics of this process and, if one is given, of a queue. A dashboard has its own.
 *
 * @example
 * ```ts
 * import { createPool } from "jobwarden";
 * import { createMetrics } from "jobwarden/dashboard";
 *
 * await using metrics = createMetrics();
 * await using pool = createPool({ name: "images" });
 * await pool.asyncPerform(() => "done");
 * console.log(await metrics.text());
 * ```
 */
export function createMetrics(options?: { queue?: AnyQueue | undefined }): Metrics {
  const { queue } = readOptions("createMetrics", options, { queue: queueOption });
  const recorders = [...(queue ? [recordQueue(queue)] : []), recordPools(), recordRestarts()];
  const close = async () => {
    for (const { stop } of recorders) stop();
  };
  return {
    contentType: "text/plain; version=0.0.4; charset=utf-8",
    async text() {
      const stored = queue ? await readStoreGauges(queue) : [];
      const snapshot = snapshotServices();
      for (const recorder of recorders) recorder.declare?.(snapshot);
      const recorded = recorders.flatMap(({ metrics }) => metrics);
      return [...stored, createProcessGauge(snapshot.roots), ...recorded].join("");
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
