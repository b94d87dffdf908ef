import { List, type ListHandle } from "../../base/index.js";
import type { Attempt } from "../../job/index.js";
import { Slots } from "../limits/pool-slots.js";
import type { PoolJob } from "../pool-job.js";
import type { KeyQueue } from "./key-queue.js";
import { type Queueable, RunQueue } from "./run-queue.js";

/** The waiting jobs of one maker. */
class Family {
  readonly #ready = new RunQueue<Queueable & { job: PoolJob }>();
  readonly #behindKeys = new Map<KeyQueue, List<PoolJob>>();

  get first(): PoolJob | undefined {
    return this.#ready.first?.job;
  }

  /** A ready job, of any maker, that has a key which one of these jobs is in line for. */
  get obstacle(): PoolJob | undefined {
    for (const [{ ready }] of this.#behindKeys) if (ready) return ready;
    return undefined;
  }

  get isEmpty(): boolean {
    return this.#behindKeys.size === 0 && !this.first;
  }

  isBehind(lane: KeyQueue): boolean {
    return this.#behindKeys.has(lane);
  }

  addReady(job: PoolJob): ListHandle {
    const entry = { job, priority: job.priority, queueIndex: -1 };
    this.#ready.add(entry);
    return { remove: () => this.#ready.remove(entry) };
  }

  addBehind(lane: KeyQueue, job: PoolJob): ListHandle {
    const line = this.#behindKeys.get(lane) ?? new List();
    this.#behindKeys.set(lane, line);
    const place = line.push(job);
    return {
      remove: () => {
        place.remove();
        if (line.size === 0) this.#behindKeys.delete(lane);
      },
    };
  }

  toArray(): PoolJob[] {
    const behind = [...this.#behindKeys.values()].flatMap((line) => line.toArray());
    return [...this.#ready.toArray().map(({ job }) => job), ...behind];
  }
}

/** The jobs that were made by other jobs and are due, by maker: the ones that may borrow a slot. */
export class ChildJobIndex {
  readonly #byMaker = new Map<Attempt, { family: Family; adoption: ListHandle }>();

  /** Files a job that is ready, or in line for its key. */
  add(job: PoolJob): void {
    const maker = job.submission?.maker;
    if (!maker) return;
    let known = this.#byMaker.get(maker);
    if (!known) {
      const adoption = maker.addDependent({ callerEnded: () => this.#handUp(maker) });
      known = { family: new Family(), adoption };
      this.#byMaker.set(maker, known);
    }
    job.position ??= {};
    const { lane, inLane } = job.position;
    if (lane && inLane) {
      job.position.inFamily = known.family.addBehind(lane, job);
      Slots.reviewStalled();
    } else job.position.inFamily = known.family.addReady(job);
  }

  /** Each maker with its first ready job or, failing that and `orObstacle`, one that is in its jobs' way. */
  *firsts(orObstacle: boolean): Generator<[Attempt, PoolJob]> {
    for (const [maker, { family, adoption }] of this.#byMaker) {
      const job = family.first ?? (orObstacle ? family.obstacle : undefined);
      if (job) yield [maker, job];
      else if (family.isEmpty) {
        adoption.remove();
        this.#byMaker.delete(maker);
      }
    }
  }

  /** The makers that have a job waiting here or, given a lane, in line for its key. */
  *makers(lane?: KeyQueue): Generator<Attempt> {
    for (const [maker, { family }] of this.#byMaker) {
      if (lane ? family.isBehind(lane) : !family.isEmpty) yield maker;
    }
  }

  /** The jobs of a maker that has ended are still the descendants of its own maker. */
  #handUp(maker: Attempt): void {
    const jobs = this.#byMaker.get(maker)?.family.toArray() ?? [];
    this.#byMaker.delete(maker);
    for (const job of jobs) this.add(job);
  }
}
