// The model's record of a piece of running code: an actor's body, or one attempt of a job.
import { waitInRealTime } from "./time.js";

export class Caller {
  /** The fake time at which the caller's signal aborted. */
  abortedAt;
  /**
   * The `Recorder.moment` at which the caller crashed, was killed or failed. An exit with "normal"
   * or "shutdown" does not count.
   */
  failedIn;
  /** The fake time at which the caller's code returned. */
  returnedAt;
  /** Whether the caller submitted a job that it owns after it had failed. */
  hasSubmittedAfterFailure = false;
  /** The actor that the caller belongs to: the caller itself, or the owner of its job. */
  actor;

  constructor(app, name, signal?) {
    this.app = app;
    this.name = name;
    this.signal = signal;
    if (!signal) return;
    app.callers.push(this);
    app.running.add(this);
    app.recorder.sequence++;
  }

  get hasFailed() {
    return this.failedIn !== undefined;
  }

  wasAliveAt(moment) {
    return !this.hasFailed || this.failedIn >= moment;
  }

  markFailed() {
    this.failedIn ??= this.app.recorder.moment;
  }

  markReturned() {
    this.returnedAt = this.app.time.now;
    this.app.running.delete(this);
    this.app.recorder.sequence++;
  }

  /** Calls `listener` when the caller's signal aborts, or at once if it already has. */
  onAbort(listener) {
    const aborted = () => {
      this.abortedAt = this.app.time.now;
      listener(this.signal.reason);
    };
    if (this.signal.aborted) aborted();
    else this.signal.addEventListener("abort", aborted);
  }

  wait(what, begin) {
    return this.app.recorder.trackWait(this, what, begin);
  }

  /**
   * Awaits something that cannot finish until this caller continues, and expects a DEADLOCK error.
   * `isCycleBroken` returns true once the wait can end without one.
   */
  async waitOnSelf(what, begin, isCycleBroken = () => false) {
    const { recorder, selfWaits } = this.app;
    const selfWait = { what, mayEndWithoutDeadlock: () => this.hasFailed || isCycleBroken() };
    selfWaits.add(selfWait);
    const { error } = await this.wait(what, begin);
    selfWaits.delete(selfWait);
    if (error?.code === "DEADLOCK") recorder.markReached(`DEADLOCK for ${what}`);
    // A full mailbox refuses an `ask` before there is anything to wait for.
    else if (error?.code !== "FULL")
      recorder.check(
        selfWait.mayEndWithoutDeadlock(),
        "a wait on oneself ended without DEADLOCK",
        what,
      );
  }
}

/**
 * Waits until every deliberate deadlock has been detected. Detection takes real time, so fake time
 * must stand still meanwhile for a history to be reproducible.
 */
export async function awaitDeadlocks({ selfWaits, recorder, time }) {
  const open = () => [...selfWaits].filter(({ mayEndWithoutDeadlock }) => !mayEndWithoutDeadlock());
  while (open().length > 0) {
    const [first] = open();
    const hasEnded = await waitInRealTime(() => !open().includes(first));
    recorder.check(hasEnded, "a wait on oneself did not end", first.what);
    selfWaits.delete(first);
    await time.settle();
  }
}
