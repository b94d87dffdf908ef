import { type Encoded, formatDuration, JobwardenError } from "../../../base/index.js";
import type { SleepTime } from "../../../job/index.js";
import { readJob } from "../../client/job-reader.js";
import type { StoreClient } from "../../client/store-client.js";
import { toStoredDuration } from "../../format/numbers.js";
import { readMessage, TIMED_OUT, toStepName } from "../../format/waits.js";

/** What the waits need of the job's attempt. */
interface WaitingJob {
  readonly id: number;
  /** Stores a step under the job's claim. Rejects if the claim is no longer valid. */
  storeStep(name: string, text: string): Promise<void>;
  /** Ends the attempt without spending it, to run again after `ms`, or at once if the job has `unlessStep`. */
  suspend(ms: number, reason: unknown, unlessStep?: string): void;
}

/** A job's steps, and the store's time when they were read. */
interface Snapshot {
  now: number;
  steps: Map<string, string>;
}

/**
 * The worker's side of `ctx.sleep` and `ctx.waitFor`, for one attempt. format/waits.ts has their stored form.
 *
 * A message cannot slip between the check for it and the end of the attempt:
 *
 * 1. The attempt stores the step of its wait, and then releases the job with `unlessStep`.
 * 2. A message that is stored before that release cancels the delay, through `unlessStep`.
 * 3. A message that is stored after it finds the job delayed, with the step of the wait, and wakes it.
 */
export class DurableWaits {
  readonly #client: StoreClient;
  readonly #job: WaitingJob;
  /** Lets a handler that runs again pass all its earlier waits with one read. */
  #snapshot: Snapshot | undefined;
  #isWaiting = false;

  constructor(client: StoreClient, job: WaitingJob) {
    this.#client = client;
    this.#job = job;
  }

  sleep(name: string, time: SleepTime): Promise<void> {
    const step = toStepName("sleep", name);
    return this.#runAlone("sleep", async () => {
      const snapshot = await this.#read(({ now, steps }) => Number(steps.get(step)) <= now);
      const ms = "end" in time ? Math.max(0, time.end - snapshot.now) : time.length;
      const left = await this.#findTimeLeft(snapshot, step, ms);
      if (left > 0) throw this.#suspend(left, `sleep "${name}"`);
    });
  }

  waitFor(name: string, timeout: number): Promise<Encoded> {
    const step = toStepName("message", name);
    const hasMessage = ({ steps }: Snapshot) => steps.has(step);
    return this.#runAlone("waitFor", async () => {
      this.#client.requireVersion2("waitFor");
      let snapshot = await this.#read(hasMessage);
      if (!hasMessage(snapshot)) {
        const left = await this.#findTimeLeft(snapshot, toStepName("wait", name), timeout);
        if (left > 0) throw this.#suspend(left, `waitFor "${name}"`, step);
        await this.#job.storeStep(step, TIMED_OUT);
        snapshot = await this.#read(hasMessage);
      }
      const message = snapshot.steps.get(step) as string;
      if (message !== TIMED_OUT) return readMessage(message);
      const problem = `Job ${this.#job.id} got no message "${name}" within ${formatDuration(timeout)}`;
      throw new JobwardenError("AWAIT_TIMEOUT", problem);
    });
  }

  /** The first of two waits would end the attempt, and the job would then wake only for that one. */
  async #runAlone<T>(where: string, wait: () => Promise<T>): Promise<T> {
    if (this.#isWaiting) {
      throw new JobwardenError(
        "INVALID",
        `${where}: a job can be in only one sleep or waitFor at a time. Await each in turn`,
      );
    }
    this.#isWaiting = true;
    try {
      return await wait();
    } finally {
      this.#isWaiting = false;
    }
  }

  /** The last snapshot if that `isEnough`, and otherwise a new one. */
  async #read(isEnough: (snapshot: Snapshot) => boolean): Promise<Snapshot> {
    if (this.#snapshot && isEnough(this.#snapshot)) return this.#snapshot;
    const { now, job } = await readJob(this.#client.retrying, this.#job.id);
    this.#snapshot = { now, steps: new Map(job.steps) };
    return this.#snapshot;
  }

  /** The time until the end that `step` has. If it has none yet, that is stored as `ms` from now. */
  async #findTimeLeft({ now, steps }: Snapshot, step: string, ms: number): Promise<number> {
    const stored = steps.get(step);
    if (stored !== undefined) return Number(stored) - now;
    const left = toStoredDuration(ms);
    await this.#job.storeStep(step, String(now + left));
    return left;
  }

  #suspend(ms: number, cause: string, unlessStep?: string): Error {
    const reason = new JobwardenError(
      "CANCELLED",
      `The attempt was ended by ${cause}, and the job will run again`,
    );
    this.#job.suspend(ms, reason, unlessStep);
    return reason;
  }
}
