import { afterReports } from "../failure.js";
import type { Blocker } from "./deadlock.js";
import { type WaitOptions, waitFor } from "./wait.js";

/** Those who wait for a pool or a pipeline to have no work. */
export class IdleWaiters {
  private readonly isIdle: () => boolean;
  private readonly callbacks = new Set<() => void>();

  constructor(isIdle: () => boolean) {
    this.isIdle = isIdle;
  }

  /** Has `callback` called once, by the next `wakeIfIdle` that finds no work. */
  add(callback: () => void): void {
    this.callbacks.add(callback);
  }

  /** Call it whenever the last of the work may have ended. */
  wakeIfIdle(): void {
    if (this.callbacks.size === 0 || !this.isIdle()) return;
    const callbacks = [...this.callbacks];
    this.callbacks.clear();
    for (const callback of callbacks) callback();
  }

  /** `idle()`: resolves when there is no work and failures have been reported. */
  wait(options: WaitOptions | undefined, findBlockers: () => Blocker[]): Promise<void> {
    return waitFor<void>("idle", options, (wait) => {
      // A report may lead to new work, so there must still be none after it.
      const check = () => {
        if (!wait.isPending) return;
        if (this.isIdle()) afterReports(() => (this.isIdle() ? wait.resolve() : check()));
        else this.add(check);
      };
      wait.dependsOn(findBlockers);
      check();
      return () => void this.callbacks.delete(check);
    });
  }
}
