import {
  afterThisTick,
  detached,
  hasCode,
  holdProcess,
  ignore,
  inChunks,
  now,
  releaseProcess,
  Timer,
  type Undo,
} from "../../base/index.js";
import type { JobOutcome } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";

/** Is told what each poll finds for one job. */
export interface JobWatcher<Snapshot> {
  /** `job` is undefined if the job does not exist. */
  onPoll(job: Snapshot | undefined): void;
  /** Polling has ended with an error. */
  onError(error: unknown): void;
}

/** Polling all jobs may take at most this share of the time, however many are watched. */
const MAX_BUSY_SHARE = 0.2;

/** Polls the store for all watched jobs together, for as long as any is watched. */
export class JobPoller<Snapshot extends Pick<JobOutcome, "failure">> {
  readonly #client: StoreClient;
  readonly #read: (ids: number[]) => Promise<Map<number, Snapshot>>;
  readonly #watchers = new Map<number, Set<JobWatcher<Snapshot>>>();
  /** Jobs to read right away, without waiting for the next full poll. */
  readonly #stale = new Set<number>();
  #lastFullPoll = { ended: 0, took: 0 };
  #isHinted = false;
  #isRunning = false;
  #closeError: Error | undefined;
  /** Ends the current sleep. */
  #wake: () => void = ignore;

  constructor(client: StoreClient, read: (ids: number[]) => Promise<Map<number, Snapshot>>) {
    this.#client = client;
    this.#read = read;
    client.reporter.addPoller(this);
  }

  isWatched(id: number): boolean {
    return this.#watchers.has(id);
  }

  watch(id: number, watcher: JobWatcher<Snapshot>): Undo {
    if (this.#closeError) throw this.#closeError;
    const watchers = this.#watchers.get(id) ?? new Set();
    this.#watchers.set(id, watchers.add(watcher));
    this.refresh(id);
    if (!this.#isRunning) void detached(() => this.#run());
    return () => {
      if (!watchers.delete(watcher) || watchers.size > 0) return;
      this.#watchers.delete(id);
      this.#stale.delete(id);
      if (this.#watchers.size === 0) this.#wake();
    };
  }

  /** Gives the watchers a state that this process has just stored, which saves reading it. */
  publish(id: number, job: Snapshot): void {
    const watchers = this.#watchers.get(id);
    if (watchers) for (const watcher of [...watchers]) watcher.onPoll(job);
  }

  /** Reads one job soon, if it is watched. Call it when this process has changed the job. */
  refresh(id: number): void {
    if (!this.#watchers.has(id)) return;
    this.#stale.add(id);
    this.#wake();
  }

  close(error: Error): void {
    this.#closeError = error;
    this.#fail([...this.#watchers.keys()], error);
    this.#wake();
  }

  get #nextFullPoll(): number {
    const { ended, took } = this.#lastFullPoll;
    const minPause = took / MAX_BUSY_SHARE - took;
    const { pollInterval } = this.#client.settings;
    return ended + (this.#isHinted ? minPause : Math.max(minPause, pollInterval));
  }

  async #run(): Promise<void> {
    this.#isRunning = true;
    this.#lastFullPoll = { ended: now(), took: 0 };
    holdProcess();
    let stopListening = ignore;
    try {
      stopListening = this.#client.onHint("ended", () => {
        this.#isHinted = true;
        this.#wake();
      });
      while (this.#watchers.size > 0) {
        if (this.#stale.size === 0 && now() < this.#nextFullPoll) await this.#sleep();
        await new Promise<void>(afterThisTick);
        await this.#poll();
      }
    } catch (error) {
      this.#fail([...this.#watchers.keys()], error);
    }
    stopListening();
    releaseProcess();
    this.#isRunning = false;
  }

  /** Sleeps until the next full poll is due, or `#wake` is called. */
  #sleep(): Promise<void> {
    return new Promise((resume) => {
      const timer = new Timer(() => this.#wake());
      this.#wake = () => {
        this.#wake = ignore;
        timer.stop();
        resume();
      };
      timer.fireAt(this.#nextFullPoll);
    });
  }

  async #poll(): Promise<void> {
    const began = now();
    const isFull = began >= this.#nextFullPoll;
    if (isFull) this.#isHinted = false;
    const ids = [...(isFull ? this.#watchers.keys() : this.#stale)];
    this.#stale.clear();
    const wasReached = await this.#readAndNotify(ids);
    if (isFull) this.#lastFullPoll = { ended: now(), took: wasReached ? now() - began : 0 };
  }

  /** Returns false during an outage, which watchers wait out. Any other error would recur, so it fails them. */
  async #readAndNotify(all: number[]): Promise<boolean> {
    for (const ids of inChunks(all)) {
      // A watcher that is added during the read may know of a later state than the read shows, so it is left out.
      const before = ids.map((id) => [id, [...(this.#watchers.get(id) ?? [])]] as const);
      try {
        const found = await this.#read(ids);
        for (const [id, watchers] of before) this.#notify(id, watchers, found.get(id));
      } catch (error) {
        if (hasCode(error, "UNAVAILABLE")) return false;
        this.#fail(ids, error);
      }
    }
    return true;
  }

  #notify(id: number, watchers: readonly JobWatcher<Snapshot>[], job: Snapshot | undefined): void {
    // If the store failed this job, its ending may be fetched after the watchers have gone.
    if (job?.failure && this.isWatched(id)) this.#client.reporter.markFailureSeen(id);
    for (const watcher of watchers) if (this.#watchers.get(id)?.has(watcher)) watcher.onPoll(job);
  }

  #fail(ids: number[], error: unknown): void {
    for (const id of ids) {
      const watchers = [...(this.#watchers.get(id) ?? [])];
      this.#watchers.delete(id);
      for (const watcher of watchers) watcher.onError(error);
    }
  }
}
