import { WAIT_FOR, type Wait, waitFor } from "../../actor/index.js";
import { ignore } from "../../base/index.js";
import type { Source } from "../../job/index.js";
import type { Scheduler } from "../scheduler.js";
import type { Submission } from "../submission.js";
import { FanOut } from "./fan-out.js";

/** The fan-out of `map`, which gathers its results in order. */
class MapFanOut extends FanOut {
  protected readonly hasRoomForResult = true;
  private results: unknown[] = [];
  private wait: Wait<unknown[]> | undefined = undefined;

  start(wait: Wait<unknown[]>): void {
    this.wait = wait;
    this.results = new Array(this.knownTotal ?? 0);
    wait.dependsOn(() => this.blockers());
    this.begin();
  }

  protected addResult(index: number, value: unknown): void {
    const { results } = this;
    // Writing far past the end would turn the array into a slow dictionary.
    while (results.length < index) results.push(undefined);
    results[index] = value;
  }

  /** No result will be given, so there is no use in finishing the others. */
  protected override sourceFailed(error: unknown): void {
    this.abort(error);
  }

  protected ended(): void {
    if (this.failure) this.wait?.reject(this.failure.error);
    else this.wait?.resolve(this.results);
  }
}

/** Runs a fan-out and gathers its results in order: `map`. */
export function runMap(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): Promise<unknown[]> {
  const watch = (wait: Wait<unknown[]>) => {
    new MapFanOut(scheduler, submission, source).start(wait);
    return ignore;
  };
  return waitFor("map", undefined, watch, WAIT_FOR.results);
}
