import { WAIT_FOR, type Wait, waitFor } from "../../actor/index.js";
import { cancelled, ignore } from "../../base/index.js";
import type { Outcome, Source } from "../../job/index.js";
import type { Scheduler } from "../scheduler.js";
import type { Submission } from "../submission.js";
import { FanOut } from "./fan-out.js";

/** The fan-out of `map`, which gathers its results in order. */
class MapFanOut extends FanOut {
  protected readonly hasRoomForResult = true;
  protected results: unknown[] = [];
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

/** The fan-out of `mapSettled`, which gathers outcomes and goes on after a failure. */
class MapSettledFanOut extends MapFanOut {
  /** A cancelled item does not stop the others here, so even a source that has none ready is closed. */
  override poolCleared(reason: unknown): void {
    if (!this.reader.isDone) this.abort(cancelled(reason));
  }

  protected override addResult(index: number, value: unknown): void {
    super.addResult(index, { status: "finished", value });
  }

  protected override itemFailed(
    item: unknown,
    index: number,
    outcome: Outcome<unknown>,
    error: unknown,
  ): void {
    // A stop that cancels one item would cancel those that follow, too.
    const isStopped = outcome.status === "cancelled" && this.scheduler.reporter.pool.isStopping;
    if (isStopped) super.itemFailed(item, index, outcome, error);
    else super.addResult(index, outcome);
  }

  /** If the call rejects, nobody gets the failures that it has gathered, so they are reported. */
  protected override ended(): void {
    const outcomes = this.failure ? (this.results as Array<Outcome<unknown> | undefined>) : [];
    for (const outcome of outcomes) {
      if (outcome?.status === "failed")
        this.report("An item failed before its mapSettled was cut short", outcome.error);
    }
    super.ended();
  }
}

function gather(method: string, create: () => MapFanOut): Promise<unknown[]> {
  const watch = (wait: Wait<unknown[]>) => {
    create().start(wait);
    return ignore;
  };
  return waitFor(method, undefined, watch, WAIT_FOR.results);
}

/** Runs a fan-out and gathers its results in order: `map`. */
export function runMap(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): Promise<unknown[]> {
  return gather("map", () => new MapFanOut(scheduler, submission, source));
}

/** Runs a fan-out and gathers its outcomes in order: `mapSettled`. */
export function runMapSettled(
  scheduler: Scheduler,
  submission: Submission,
  source: Source<unknown>,
): Promise<unknown[]> {
  return gather("mapSettled", () => new MapSettledFanOut(scheduler, submission, source));
}
