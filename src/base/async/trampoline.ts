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
 * Runs `step` now or, when it is set off by another step, after that one. An exit can so travel
 * down a chain of any length without a deep stack.
 */
export function trampoline(step: () => void): void {
  steps.push(step);
  if (!running) detached(runSteps);
}
