import { Wait } from "../actor/index.js";
import { ignore, type Undo } from "../base/index.js";
import type { JobActor, Watcher } from "./job-actor.js";

const sourceOf = Function.prototype.toString;
let resolverSource = "";
void new Promise((resolve) => {
  resolverSource = sourceOf.call(resolve);
});

/** Whether this is the `resolve` or `reject` of a native promise. A bound function has a name. */
export function isResolver(value: unknown): value is (answer: unknown) => void {
  return (
    typeof value === "function" && value.name === "" && sourceOf.call(value) === resolverSource
  );
}

function watch(adoption: Adoption): Undo {
  adoption.job.watch(adoption);
  return ignore;
}

/**
 * A native promise following a job, which is what `await job` and `Promise.all(jobs)` come to. Its
 * resolvers can be called directly, and the promise that `then` should return is nearly always
 * dropped, so this stands in for it. That saves two promises and half the memory of an awaited job.
 */
export class Adoption extends Wait<unknown> implements Watcher, Promise<void> {
  readonly job: JobActor;

  constructor(job: JobActor, resolve: (value: unknown) => void, reject: (error: unknown) => void) {
    super(resolve, reject);
    this.job = job;
    try {
      this.begin("await", undefined, watch);
    } catch (error) {
      this.reject(error);
    }
  }

  jobEnded(): void {
    this.job.answer(this);
  }

  // biome-ignore lint/suspicious/noThenProperty: it stands in for a promise
  get then(): Promise<void>["then"] {
    return (...reactions) => this.promise().then(...reactions);
  }

  get catch(): Promise<void>["catch"] {
    return (reaction) => this.promise().catch(reaction);
  }

  get finally(): Promise<void>["finally"] {
    return (reaction) => this.promise().finally(reaction);
  }

  get [Symbol.toStringTag](): string {
    return "Promise";
  }

  private promise(): Promise<void> {
    return this.job.outcome().then(ignore, ignore);
  }
}
