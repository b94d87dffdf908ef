import type { Store, WorkerRecord } from "../../index.js";
import type { ScriptRunner } from "../connection/script-runner.js";

/** `Store.rescue`, in as many steps as it takes. */
export async function rescue(runner: ScriptRunner, steadyFor: number): ReturnType<Store["rescue"]> {
  const total = { workers: 0, jobs: 0 };
  for (;;) {
    const step = await runner.run<typeof total & { more: boolean }>("rescue", { steadyFor });
    total.workers += step.workers;
    total.jobs += step.jobs;
    if (!step.more) return total;
  }
}

/** `Store.workers`, read a page at a time. */
export async function workers(runner: ScriptRunner): Promise<WorkerRecord[]> {
  const all: WorkerRecord[] = [];
  for (;;) {
    const before = all.at(-1)?.serial ?? Number.POSITIVE_INFINITY;
    const step = await runner.run<{ workers: WorkerRecord[]; more: boolean }>("workers", {
      before,
    });
    all.push(...step.workers);
    if (!step.more) return all;
  }
}
