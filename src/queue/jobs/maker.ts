import { currentCaller, type Wait } from "../../actor/index.js";
import { Attempt } from "../../job/index.js";
import type { NewJob } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";

/** A stored job that is running in this process. It is the maker of the jobs that its handler enqueues. */
export interface Maker {
  readonly client: StoreClient;
  /** Null for a call of `runMany`: what it enqueues belongs to none of its jobs. */
  readonly jobId: number | null;
  /** Its handler has enqueued these jobs. */
  onEnqueued(jobs: NewJob[], ids: number[]): void;
  /** Its handler begins to wait for these jobs. Throws `DEADLOCK` if one is known to be unable to start. */
  onWait(ids: readonly number[], wait: MakerWait): WaitProgress;
}

/** A running job's wait for other stored jobs. */
export type MakerWait = Pick<Wait<unknown>, "reject" | "isAwaited">;

/** How a wait tells the waiting job of its progress. */
export interface WaitProgress {
  jobEnded(id: number): void;
  end(): void;
}

/** The job of this queue that the running code belongs to, directly or through in-process jobs. */
export function currentMaker(client: StoreClient): Maker | undefined {
  const caller = currentCaller();
  let attempt = caller instanceof Attempt ? caller : undefined;
  for (; attempt; attempt = attempt.maker) {
    const host = attempt.host as Partial<Maker>;
    if (host.client === client) return host as Maker;
  }
  return undefined;
}
