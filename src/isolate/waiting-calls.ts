import { List } from "../base/index.js";
import type { Call, CallHolder } from "./call.js";

/** The calls that no runner has. Those that a runner gave back are older, and go first. */
export class WaitingCalls implements CallHolder {
  readonly #returned = new List<Call>();
  readonly #fresh = new List<Call>();
  readonly #onAbort: () => void;

  constructor(onAbort: () => void) {
    this.#onAbort = onAbort;
  }

  get size(): number {
    return this.#returned.size + this.#fresh.size;
  }

  get first(): Call | undefined {
    return this.#returned.first ?? this.#fresh.first;
  }

  add(call: Call): void {
    call.holder = this;
    call.place = this.#fresh.push(call);
  }

  takeBack(call: Call): void {
    call.leave();
    call.holder = this;
    call.place = this.#returned.push(call);
  }

  abortCall(call: Call, reason: unknown): void {
    call.settle(true, reason);
    this.#onAbort();
  }

  failAll(error: unknown): void {
    while (this.first) this.first.settle(true, error);
  }
}
