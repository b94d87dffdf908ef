import { type Wait, waitFor } from "../actor/index.js";
import { ignore, List } from "../base/index.js";
import type { PipelineRun } from "./pipeline.js";
import type { RunFlow } from "./run-flow.js";

type Step = IteratorResult<unknown, undefined>;

/** The loop's end of a run. It is no generator, whose `return` would queue behind a pending `next`. */
export class Run implements PipelineRun<unknown> {
  readonly #flow: RunFlow;
  readonly #waits = new List<Wait<Step>>();
  #enrol: (() => void) | undefined;
  #wasLeft = false;
  #hasToldEnd = false;

  /** `enrol` makes the flow known to its pipeline, when the loop begins. */
  constructor(flow: RunFlow, enrol: () => void) {
    this.#flow = flow;
    this.#enrol = enrol;
  }

  next(): Promise<Step> {
    const flow = this.#flow;
    flow.heedSignal();
    if (flow.outputs.size > 0 && this.#waits.size === 0) {
      return Promise.resolve({ done: false, value: flow.take() });
    }
    this.#start();
    return waitFor<Step>("run", undefined, (wait) => {
      this.#waits.push(wait);
      this.#answer();
      return ignore;
    });
  }

  return(): Promise<Step> {
    this.#wasLeft = true;
    this.#flow.cancel("the loop over the run was left");
    return this.next();
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return();
  }

  #start(): void {
    const enrol = this.#enrol;
    if (!enrol) return;
    this.#enrol = undefined;
    enrol();
    this.#flow.start(() => this.#answer());
  }

  #answer(): void {
    const flow = this.#flow;
    while (this.#waits.size > 0 && (flow.outputs.size > 0 || flow.hasEnded)) {
      const wait = this.#waits.shift() as Wait<Step>;
      if (flow.outputs.size > 0) wait.resolve({ done: false, value: flow.take() });
      else this.#tellEnd(wait);
    }
  }

  #tellEnd(wait: Wait<Step>): void {
    const flow = this.#flow;
    if (this.#wasLeft) flow.reportFailure();
    const failure = this.#hasToldEnd ? undefined : flow.failure;
    this.#hasToldEnd = true;
    flow.failure = undefined;
    if (failure) wait.reject(failure.error);
    else wait.resolve({ done: true, value: undefined });
  }
}
