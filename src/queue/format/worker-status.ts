import { decode, encode, ignore, invalid, isThenable } from "../../base/index.js";

/** A running job whose handler is waiting for other stored jobs. */
export interface Waiter {
  id: number;
  task: string;
  /** Its task's `concurrency`, toward which it counts. */
  limit: number | null;
  /** The first few of the jobs that it waits for. */
  awaited: number[];
  /** False if its handler may go on without them. */
  isBlocked: boolean;
}

/** What a worker publishes for other processes of the queue, and not for users. Any field may be absent. */
export interface InternalStatus {
  /** For each task that has some, those of `unique`, `key` and `queue` that it defines. */
  enqueueOptions?: Array<[task: string, options: string[]]>;
  /** Its jobs that have been waiting for other stored jobs for a while. */
  waiters?: Waiter[];
}

const MAX_USER_STATUS = 64 * 1024;

/**
 * The value of the `status` option. Throws if its function throws, or the value cannot be stored.
 */
export function readUserStatus(option: unknown): unknown {
  const status = typeof option === "function" ? option() : option;
  if (isThenable(status)) {
    status.then(undefined, ignore);
    throw invalid("The worker's status", "a value, not a promise", status);
  }
  return decode(encode(status, "The status", MAX_USER_STATUS));
}

/** Encodes the status that a heartbeat carries. */
export function writeStatus(shown: object, internal: InternalStatus): string {
  return encode({ ...shown, internal }, "The status") as string;
}

/** Decodes the status of a heartbeat. */
export function readStatus(stored: string): { shown: object; internal: InternalStatus } {
  const { internal = {}, ...shown } = decode(stored) as { internal?: InternalStatus };
  return { shown, internal };
}
