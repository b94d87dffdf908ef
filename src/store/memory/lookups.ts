import type { Claim, JobStatus } from "../index.js";
import type { Lookups } from "../rules/index.js";
import type { Tables } from "./tables.js";

/** Answers the questions of rules/refusals.ts from a memory store's tables. */
export class MemoryLookups implements Lookups {
  readonly #db: Tables;

  constructor(db: Tables) {
    this.#db = db;
  }

  readStatus(id: number): JobStatus | undefined {
    return this.#db.jobs.get(id)?.status;
  }

  isRunning({ id, claim }: Claim): boolean {
    const job = this.#db.jobs.get(id);
    return job?.status === "running" && job.claims === claim;
  }

  readStep(id: number, name: string): string | undefined {
    return this.#db.jobs.get(id)?.steps.get(name);
  }

  readScheduleVersion(name: string): string | null {
    return this.#db.schedules.get(name)?.version ?? null;
  }

  wouldCycle(id: number, parents: number[]): boolean {
    const descendants = new Set([id]);
    for (const parent of descendants) {
      for (const child of this.#db.children.get(parent) ?? []) descendants.add(child.id);
    }
    return parents.some((parent) => descendants.has(parent));
  }

  findDuplicate(id: number): number | undefined {
    return this.#db.findNewestUnique(this.#db.jobs.get(id)?.unique ?? null)?.id;
  }
}
