import { JobwardenError, listOf, readOptions, wholeNumber } from "../../base/index.js";
import type { WorkerRecord } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import { name } from "../format/names.js";
import { readCreationTime } from "../format/worker-id.js";
import { readStatus } from "../format/worker-status.js";
import type { RecentAttempts, WorkerStats } from "../worker/api.js";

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
  /** For each task of which it has lately run jobs. */
  recent: RecentAttempts[];
  /** What its `status` option gave. */
  status?: unknown;
  /** The jobs that it is running now. */
  jobs: string[];
}

/** Workers that match every field given. */
export interface WorkerFilter {
  ids?: readonly string[] | undefined;
  /** Only those that registered before this one, which may have left since. */
  before?: string | undefined;
  /** Default: no limit. */
  limit?: number | undefined;
}

/** The registered workers, newest first. */
export async function listWorkers(client: StoreClient, filter: unknown): Promise<WorkerInfo[]> {
  const { ids, before, limit } = readOptions("workers", filter, {
    ids: listOf(name),
    before: name,
    limit: wholeNumber(1),
  });
  const all = await client.retrying((store) => store.workers());
  const workers = (before ? listOlder(all, before) : all).filter(
    ({ id }) => ids?.includes(id) ?? true,
  );
  return workers.slice(0, limit).map(toWorkerInfo);
}

/** The workers that come after the one with this id. If that has left, its id still says when it was created. */
function listOlder(all: WorkerRecord[], before: string): WorkerRecord[] {
  const position = all.findIndex(({ id }) => id === before);
  if (position >= 0) return all.slice(position + 1);
  const time = readCreationTime(before);
  if (time === undefined) throw new JobwardenError("NOT_FOUND", `There is no worker ${before}`);
  return all.filter(({ id }) => (readCreationTime(id) ?? 0) < time);
}

function toWorkerInfo({
  id,
  host,
  pid,
  status,
  started,
  lastHeartbeat,
  jobs,
}: WorkerRecord): WorkerInfo {
  const times = { started: new Date(started), lastHeartbeat: new Date(lastHeartbeat) };
  return {
    id,
    host,
    pid,
    ...times,
    recent: [] as RecentAttempts[],
    ...readStatus(status).shown,
    jobs: jobs.map(String),
  } as WorkerInfo;
}
