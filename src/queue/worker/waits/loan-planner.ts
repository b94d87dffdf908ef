import type { WorkerSlots } from "../execution/worker-slots.js";
import type { WorkerCore } from "../worker.js";
import type { ReadyJob, WaitGraph } from "./wait-graph.js";

/** A ready job that is to be claimed by its id, and run in the slot of the waiting job that needs it. */
export interface Loan {
  id: number;
  lender: number;
}

/**
 * Plans loans of a waiting job's slot to jobs that it needs and did not enqueue itself. Those that it did
 * enqueue need no plan: every claim names the lenders, and the store finds their jobs.
 */
export class LoanPlanner {
  readonly #worker: WorkerCore;
  readonly #slots: WorkerSlots;
  #planned: Loan[] = [];

  constructor(worker: WorkerCore, slots: WorkerSlots) {
    this.#worker = worker;
    this.#slots = slots;
  }

  get isEmpty(): boolean {
    return this.#planned.length === 0;
  }

  async plan(graph: WaitGraph): Promise<void> {
    const needed = this.#slots.lenderIds.flatMap((lender) =>
      graph
        .readyFor(lender)
        .filter((job) => job.maker !== lender && this.#runsHere(job))
        .map(({ id, queue }) => ({ id, queue, lender })),
    );
    if (needed.length === 0) return;
    // A claim by id ignores a paused queue, so that is checked here.
    const { paused } = await this.#worker.client.once((store) => store.stats());
    this.#planned = needed.filter(({ queue }) => !paused.includes(queue));
  }

  /** The next loan whose lender is still waiting and has its slot to lend. */
  takeNext(): Loan | undefined {
    if (this.isEmpty) return undefined;
    const { lenderIds } = this.#slots;
    const waiting = new Set(this.#worker.waitingJobs.map(({ job }) => job.id));
    this.#planned = this.#planned.filter(({ lender }) => waiting.has(lender));
    const index = this.#planned.findIndex(({ lender }) => lenderIds.includes(lender));
    return index === -1 ? undefined : this.#planned.splice(index, 1)[0];
  }

  #runsHere(job: ReadyJob): boolean {
    const { queues, tasks } = this.#worker.settings;
    return queues.includes(job.queue) && tasks.some(({ name }) => name === job.task);
  }
}
