// What the checks are written with: builders of store data with defaults, and a wrapper around the store.
import assert from "node:assert/strict";
import type {
  Claim,
  ClaimableTask,
  ClaimedJob,
  ClaimRequest,
  Heartbeat,
  Insertion,
  JobKey,
  JobRecord,
  NewJob,
  Report,
  Store,
} from "../../store/index.js";

/** Checks of a store, each under a sentence that says what it proves. */
export type Checks = Record<string, (probe: Probe) => Promise<void>>;

/** A job of task `t` in queue `q`, except where `fields` says otherwise. */
export function newJob(fields: Partial<NewJob> = {}): NewJob {
  return {
    task: "t",
    queue: "q",
    input: null,
    priority: 0,
    policy: null,
    meta: null,
    lax: false,
    key: null,
    unique: null,
    uniqueMode: "keep",
    batch: null,
    maker: null,
    runAt: null,
    expires: null,
    notes: [],
    parents: [],
    siblings: [],
    ...fields,
  };
}

/** Task `t` without limits, except where `fields` says otherwise. */
export function task(fields: Partial<ClaimableTask> = {}): ClaimableTask {
  return { name: "t", most: 1_000_000, concurrency: null, rate: null, maxLosses: 5, ...fields };
}

/** The field that gives a job this key. */
export function keyed(name: string, limits: Partial<JobKey> = {}): { key: JobKey } {
  return { key: { name, concurrency: 1, rate: null, ...limits } };
}

/** A request of worker `w` for up to 100 jobs of task `t` from queue `q`, except where `fields` says otherwise. */
export function request(fields: Partial<ClaimRequest> = {}): ClaimRequest {
  return {
    worker: "w",
    round: 1,
    queues: ["q"],
    strictOrder: false,
    tasks: [task()],
    count: 100,
    spare: 0,
    minPriority: 1,
    suspect: true,
    lenders: [],
    ...fields,
  };
}

/** A heartbeat that ends no lease, except where `fields` says otherwise. */
export function newHeartbeat(id: string, fields: Partial<Heartbeat> = {}): Heartbeat {
  return {
    id,
    host: "h",
    pid: 1,
    status: "{}",
    missingAfter: 1000,
    round: 0,
    holding: [],
    ...fields,
  };
}

/** The ids of jobs or claims. */
export function toIds(jobs: ReadonlyArray<{ id: number }>): number[] {
  return jobs.map(({ id }) => id);
}

/** Asserts that `actual` has these fields, whatever else it has. */
export function assertHas<T extends object>(actual: T | undefined, expected: Partial<T>): void {
  const fields = Object.keys(expected).map((key) => [key, actual?.[key as keyof T]]);
  assert.deepEqual(Object.fromEntries(fields), expected);
}

type ReportDetail<R> = R extends Report ? Omit<R, keyof Claim> : never;

/** A store under test, its clock, and shorthand methods for its operations. Worker `w` is registered. */
export class Probe {
  readonly store: Store;
  readonly #clock: { now: number };

  constructor(store: Store, clock: { now: number }) {
    this.store = store;
    this.#clock = clock;
  }

  get now(): number {
    return this.#clock.now;
  }

  /** Moves the clock forward. */
  pass(ms: number): void {
    this.#clock.now += ms;
  }

  async insert(insertion: Insertion): Promise<number[]> {
    const [inserted] = await this.store.enqueue([insertion]);
    assert(inserted && "ids" in inserted, `The insertion was refused: ${JSON.stringify(inserted)}`);
    return inserted.ids;
  }

  async add(fields?: Partial<NewJob>): Promise<number> {
    return (await this.insert({ jobs: [newJob(fields)] }))[0] as number;
  }

  addMany(count: number, fields?: Partial<NewJob>): Promise<number[]> {
    return this.insert({ jobs: Array.from({ length: count }, () => newJob(fields)) });
  }

  /** Calls `advance` until the store has no more work to do. */
  async settle(): Promise<void> {
    for (let steps = 0; await this.store.advance(); steps++) assert(steps < 10_000);
  }

  async claim(fields?: Partial<ClaimRequest>): Promise<ClaimedJob[]> {
    await this.settle();
    return (await this.store.exchange([], request(fields))).jobs;
  }

  async claimIds(fields?: Partial<ClaimRequest>): Promise<number[]> {
    return toIds(await this.claim(fields));
  }

  /** Claims one job by its id, which must succeed. */
  async take(id: number, fields?: Partial<ClaimRequest>): Promise<Claim> {
    const [job] = await this.claim({ only: { id, early: false }, ...fields });
    assert(job, `Job ${id} could not be claimed`);
    return { id, claim: job.claim };
  }

  async report({ id, claim }: Claim, detail: ReportDetail<Report>): Promise<boolean | undefined> {
    const { accepted } = await this.store.exchange([{ id, claim, ...detail }], null);
    await this.settle();
    return accepted[0];
  }

  finish(claim: Claim, result: string | null = null): Promise<boolean | undefined> {
    return this.report(claim, { type: "finished", result });
  }

  /** Claims a job and ends it. */
  async run(id: number, type: "finished" | "failed" = "finished"): Promise<void> {
    const detail = type === "finished" ? { type, result: null } : { type, error: '"no"' };
    assert.equal(await this.report(await this.take(id), detail), true);
  }

  async job(id: number): Promise<JobRecord | undefined> {
    await this.settle();
    return (await this.store.read([id])).jobs[0];
  }

  /** Asserts the status of each job, or its `failure` if the store failed it. */
  async expect(ids: number[], statuses: string[]): Promise<void> {
    await this.settle();
    const found = new Map((await this.store.outcomes(ids)).map((job) => [job.id, job]));
    const actual = ids.map((id) => found.get(id)?.failure ?? found.get(id)?.status ?? "missing");
    assert.deepEqual(actual, statuses);
  }

  async prune(state: "finished" | "failed" | "cancelled", age: number): Promise<number> {
    let total = 0;
    let cursor: string | null = null;
    do {
      const step: { removed: number; cursor: string | null } = await this.store.prune(
        state,
        age,
        cursor,
      );
      total += step.removed;
      cursor = step.cursor;
    } while (cursor !== null);
    return total;
  }
}
