import { wholeNumber } from "../../base/index.js";
import type { Schedules } from "../schedules/schedules.js";
import type { Worker } from "./api.js";
import { ClaimPlanner } from "./claims/claim-planner.js";
import { commonLoops } from "./loops/common-loops.js";
import { isolateLoops, pruneLoop, scheduleLoop } from "./loops/maintenance.js";
import type { WorkerCore } from "./worker.js";

/** Starts the worker of `queue.work`, which claims and runs jobs until it is stopped. */
export async function startBackgroundWorker(
  worker: WorkerCore,
  schedules: Schedules,
): Promise<Worker> {
  const planner = new ClaimPlanner(worker);
  const { slots } = planner;
  const api = Object.assign(worker, {
    resize(concurrency: number) {
      worker.setSlots("size", wholeNumber(0)(concurrency, "resize: concurrency"));
    },
    stats: () => ({
      concurrency: slots.size,
      spare: slots.spare,
      running: worker.running.size,
      ...worker.claims.stats(),
    }),
  });
  await worker.start({
    ...commonLoops(worker, planner),
    schedules: scheduleLoop(worker, schedules),
    repair: pruneLoop(worker),
    ...isolateLoops(worker),
  });
  return api;
}
