import { List } from "../collections/list.js";
import { detached } from "./context.js";

const steps = new List<() => void>();
let running = false;

function runSteps(): void {
  running = true;
  try {
    for (let step = steps.shift(); step; step = steps.shift()) step();
  } finally {
    running = false;
  }
}

/**
 * Runs `step` now or, if another step is running, after that one. This lets an exit signal travel
 * down a chain of any length without overflowing the stack.
 */
export function trampoline(step: () => void): void {
  steps.push(step);
  if (!running) detached(runSteps);
}
