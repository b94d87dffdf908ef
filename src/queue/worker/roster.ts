import { JobwardenError, listOf, readOptions, wholeNumber } from "../../base/index.js";
import type { Backend } from "../backend.js";
import { name } from "../names.js";
import { readStatus } from "./status.js";
import type { WorkerStats } from "./worker.js";

/** A registered worker, as of its last heartbeat. A custom worker has no `concurrency` or `spare`. */
export interface WorkerInfo extends Omit<WorkerStats, "running" | "concurrency" | "spare"> {
  id: string;
  name?: string;
  host: string;
  pid: number;
  started: Date;
  lastHeartbeat: Date;
  queues: string[];
  tasks: string[];
  concurrency?: number;
  spare?: number;
  /** What its `status` option gave. */
  status?: unknown;
  /** The jobs that it is running now. */
  jobs: string[];
}

/** Workers that match every field given. */
export interface WorkerFilter {
  ids?: readonly string[] | undefined;
  /** Only those that registered before this one. */
  before?: string | undefined;
  /** Default: no limit. */
  limit?: number | undefined;
}

/** The registered workers, newest first. */
export async function roster(backend: Backend, filter: unknown): Promise<WorkerInfo[]> {
  const { ids, before, limit } = readOptions("workers", filter, {
    ids: listOf(name),
    before: name,
    limit: wholeNumber(1),
  });
  const all = await backend.retrying((store) => store.workers());
  const from = all.findIndex(({ id }) => id === before) + 1;
  if (before && from === 0) throw new JobwardenError("NOT_FOUND", `There is no worker ${before}`);
  const workers = all.slice(from).filter(({ id }) => ids?.includes(id) ?? true);
  return workers.slice(0, limit).map(({ id, host, pid, status, started, lastHeartbeat, jobs }) => ({
    ...{ id, host, pid, started: new Date(started), lastHeartbeat: new Date(lastHeartbeat) },
    ...(readStatus(status).shown as Omit<
      WorkerInfo,
      "id" | "host" | "pid" | "started" | "lastHeartbeat" | "jobs"
    >),
    jobs: jobs.map(String),
  }));
}
