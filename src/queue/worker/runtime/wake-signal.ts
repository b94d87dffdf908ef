import * as Effect from "effect/Effect";
import * as Latch from "effect/Latch";
import { afterThisTick, startTimer } from "../../../base/index.js";

const endOfTick = Effect.callback<void>((resume) => afterThisTick(() => resume(Effect.void)));

/** Lets other code end the sleep of one loop. A `notify` while the loop is awake ends its next sleep. */
export class WakeSignal {
  readonly #latch = Latch.makeUnsafe();
  /** Waking at the end of the tick lets all the jobs that end in one tick share one store call. */
  readonly #wakeUp = Effect.andThen(endOfTick, this.#latch.close);

  readonly notify = (): void => {
    this.#latch.openUnsafe();
  };

  /** Forgets any `notify` so far. A loop calls it just before it does what they asked for. */
  reset(): void {
    this.#latch.closeUnsafe();
  }

  /** Sleeps until `notify` is called, but for at most `ms`. */
  wait(ms = Number.POSITIVE_INFINITY): Effect.Effect<unknown> {
    return Effect.suspend(() => {
      if (ms <= 0 || this.#latch.isOpen()) return this.#wakeUp;
      // `Effect.timeout` would fork and interrupt two fibers for each sleep, which delays the start of a job.
      const stopTimer = Effect.sync(startTimer(ms, this.notify));
      return Effect.andThen(Effect.ensuring(this.#latch.await, stopTimer), this.#wakeUp);
    });
  }

  /** Sleeps until `condition` is true. It is checked again after each `notify`. */
  waitUntil(condition: () => boolean): Effect.Effect<unknown> {
    return Effect.suspend(() =>
      condition() ? Effect.void : Effect.andThen(this.wait(), this.waitUntil(condition)),
    );
  }
}
