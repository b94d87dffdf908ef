import type { ClaimPlanner } from "../claims/claim-planner.js";
import type { Loops } from "../runtime/loop-supervisor.js";
import type { WorkerCore } from "../worker.js";
import { claimLoop } from "./claim-loop.js";
import { commandLoop } from "./command-loop.js";
import { waitLoop } from "./wait-loop.js";

/** The loops that every kind of worker runs. Without a `planner`, it claims no jobs by itself. */
export function commonLoops(worker: WorkerCore, planner: ClaimPlanner | undefined): Loops {
  return {
    heartbeat: worker.heartbeat.loop,
    commands: commandLoop(worker),
    claim: claimLoop(worker, planner),
    waits: waitLoop(worker, planner),
  };
}
