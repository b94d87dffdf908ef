import type { Place } from "../base/index.js";
import type { Attempt } from "../job/index.js";
import type { PoolJob } from "./pool-job.js";
import { RunQueue } from "./run-queue.js";

/** The ready jobs that were made by other jobs, by maker: the ones that may borrow a slot. */
export class Families {
  readonly #byMaker = new Map<Attempt, { jobs: RunQueue<PoolJob>; adoption: Place }>();

  get isEmpty(): boolean {
    return this.#byMaker.size === 0;
  }

  add(job: PoolJob): void {
    const { submission } = job;
    const maker = submission?.maker;
    if (!maker) return;
    let family = this.#byMaker.get(maker);
    if (!family) {
      const adoption = maker.adopt({ callerEnded: () => this.#handUp(maker) });
      family = { jobs: new RunQueue(), adoption };
      this.#byMaker.set(maker, family);
    }
    job.ticket ??= {};
    job.ticket.inFamily = family.jobs.add(job, submission.terms.priority);
  }

  /** Each maker that has a ready job, with its first. */
  *firsts(): Generator<[Attempt, PoolJob]> {
    for (const [maker, { jobs, adoption }] of this.#byMaker) {
      if (jobs.first) yield [maker, jobs.first];
      else {
        adoption.leave();
        this.#byMaker.delete(maker);
      }
    }
  }

  /** The jobs of a maker that has ended are still the descendants of its own maker. */
  #handUp(maker: Attempt): void {
    const jobs = this.#byMaker.get(maker)?.jobs.toArray() ?? [];
    this.#byMaker.delete(maker);
    for (const job of jobs) this.add(job);
  }
}
