import { expect } from "vitest";
import { gate, untilAborted } from "../support/index.js";

/** A handler whose jobs run until the test ends them by their input, or until they are aborted. */
export function holding() {
  const started = [];
  const aborted = [];
  const gates = new Map();
  const getGate = (input) => gates.get(input) ?? gates.set(input, gate()).get(input);
  return {
    started,
    /** The code of each abort's reason. */
    aborted,
    run(input, { signal }) {
      started.push(input);
      signal.addEventListener("abort", () => aborted.push(signal.reason.code));
      return Promise.race([getGate(input).opened, untilAborted(signal)]);
    },
    end(...inputs) {
      for (const input of inputs) getGate(input).open(input);
    },
    hasStarted: (inputs) => expect.poll(() => started).toEqual(inputs),
  };
}
