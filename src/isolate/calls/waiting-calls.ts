import { List } from "../../base/index.js";
import type { Call, CallHolder } from "./call.js";

/**
 * The calls that wait for a runner. Calls that a runner has returned unstarted are older, so they
 * go first.
 */
export class WaitingCalls implements CallHolder {
  readonly #requeued = new List<Call>();
  readonly #new = new List<Call>();
  readonly #onAbort: () => void;

  constructor(onAbort: () => void) {
    this.#onAbort = onAbort;
  }

  get size(): number {
    return this.#requeued.size + this.#new.size;
  }

  get first(): Call | undefined {
    return this.#requeued.first ?? this.#new.first;
  }

  add(call: Call): void {
    call.moveTo(this, this.#new);
  }

  requeue(call: Call): void {
    call.moveTo(this, this.#requeued);
  }

  abortCall(call: Call, reason: unknown): void {
    call.settle(true, reason);
    this.#onAbort();
  }

  failAll(error: unknown): void {
    while (this.first) this.first.settle(true, error);
  }
}
