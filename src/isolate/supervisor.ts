import { ServiceProcess } from "../actor/index.js";
import {
  abortSignal,
  detached,
  Emitter,
  type EventOf,
  formatDuration,
  holdProcess,
  JobwardenError,
  nextMicrotask,
  releaseProcess,
  reportTo,
  text,
  type Undo,
} from "../base/index.js";
import {
  AttemptContext,
  type Context,
  type HandlerHost,
  handlerHosts,
  isContext,
  NO_INPUT,
  type RunnerEvent,
  type RunnerId,
} from "../job/index.js";
import { Call } from "./calls/call.js";
import { dispatchCalls } from "./calls/dispatch.js";
import { WaitingCalls } from "./calls/waiting-calls.js";
import type { ExitStatus } from "./channel/channel.js";
import { getTransferList } from "./channel/transfer.js";
import type { Isolate, IsolatedHandler, TaskName } from "./isolate.js";
import { LoadState } from "./load-state.js";
import type { ResolvedOptions } from "./options.js";
import { Runner, type RunnerOwner } from "./runner.js";

/** Starting a process and loading TypeScript can take this many milliseconds on a busy machine. */
const MIN_LOAD_TIMEOUT = 1000;

/**
 * Starts, replaces and stops the runners, and dispatches calls to them. It needs no restart limit:
 * a runner is started only for a call, each crash fails a call, and a module that fails to load is
 * tried again after a backoff.
 */
export class IsolateSupervisor<Module>
  extends ServiceProcess
  implements Isolate<Module>, RunnerOwner, HandlerHost
{
  protected readonly kind = "Isolate";
  readonly options: ResolvedOptions;
  readonly waiting = new WaitingCalls(() => this.#onWaitingCallAborted());
  readonly #load = new LoadState(() => this.scheduleDispatch());
  readonly #events = new Emitter<RunnerEvent>("jobwarden:isolate", ["spawn", "reap"], (error) =>
    this.reportError(`A listener of ${this.label} threw`, error),
  );
  readonly #assignmentListeners = new Set<(runner: RunnerId, ctx: unknown) => void>();
  #runners: Runner[] = [];
  #isDispatchScheduled = false;
  #holdsProcess = false;

  constructor(options: ResolvedOptions) {
    super(options.name);
    this.options = options;
  }

  get isReady(): boolean {
    return this.#load.isReady;
  }

  get hasRunnerPerCall(): boolean {
    return this.options.maxJobs === 1;
  }

  task<Name extends TaskName<Module>>(name: Name): IsolatedHandler<Module[Name]> {
    text(name, "task: name");
    const handler = (...args: unknown[]) => {
      const [first, second] = args;
      if (args.length === 0) return this.#call(name, NO_INPUT, undefined);
      if (isContext(first)) return this.#call(name, NO_INPUT, first);
      // Array.prototype.map passes an index here.
      return this.#call(name, first, (typeof second === "object" && second) || undefined);
    };
    handlerHosts.set(handler, this);
    return handler as IsolatedHandler<Module[Name]>;
  }

  runners(): Runner[] {
    return [...this.#runners];
  }

  on<Type extends RunnerEvent["type"]>(
    type: Type,
    listener: (event: EventOf<RunnerEvent, Type>) => unknown,
  ): Undo {
    return this.#events.on(type, listener);
  }

  onAssigned(listener: (runner: RunnerId, ctx: unknown) => void): Undo {
    this.#assignmentListeners.add(listener);
    return () => void this.#assignmentListeners.delete(listener);
  }

  whenReaped(): Promise<unknown> {
    return Promise.all(
      this.#runners.filter(({ state }) => state === "stopping").map(({ exited }) => exited),
    );
  }

  async prepare(): Promise<void> {
    if (this.isStopping) throw this.#stoppedError();
    if (this.isReady) return;
    this.scheduleDispatch();
    return this.#load.wait();
  }

  override kill(): void {
    // A killed thread stays alive until any blocking native call returns.
    for (const runner of this.#runners) runner.onDown(this.cleanup.add());
    super.kill();
    for (const runner of this.#runners) runner.kill();
  }

  /** Dispatches in a microtask, so that all calls made in one tick can be sent as one batch. */
  scheduleDispatch(): void {
    if (this.#isDispatchScheduled) return;
    this.#isDispatchScheduled = true;
    nextMicrotask(this.#dispatch);
  }

  onCallSent(runner: Runner, call: Call): void {
    if (this.hasRunnerPerCall)
      for (const listener of this.#assignmentListeners) listener(runner, call.ctx);
  }

  onLoadTimeout(runner: Runner): void {
    if (runner.state !== "loading") return;
    const loadDuration = runner.age;
    const message = `${runner.label} had not loaded ${this.options.url} and run its init after ${formatDuration(loadDuration)}, and is replaced`;
    this.#load.recordDuration(loadDuration);
    runner.kill();
    this.reportError("A runner did not start", new JobwardenError("AWAIT_TIMEOUT", message));
  }

  onRunnerLoaded(loadDuration: number): void {
    this.#load.recordDuration(loadDuration);
    this.#load.markLoaded();
    this.scheduleDispatch();
  }

  onLoadFailed(error: unknown): void {
    const wasAwaited = this.#load.isAwaited;
    const hasLoaded = this.#runners.some(({ state }) => state === "ready");
    // When runners load at the same time, only the last one to fail rejects the calls or reports
    // the error.
    const isLast = !this.#runners.some(({ state }) => state === "loading");
    this.#load.markFailed(error);
    if (isLast && !hasLoaded && this.waiting.size > 0) this.waiting.failAll(error);
    else if (isLast && !wasAwaited) this.reportError(`${this.options.url} failed to load`, error);
    this.scheduleDispatch();
  }

  onRunnerExited(runner: Runner, { code, signal }: ExitStatus): void {
    this.#runners = this.#runners.filter((other) => other !== runner);
    this.#events.emit({ type: "reap", pid: runner.pid, threadId: runner.threadId, code, signal });
    this.scheduleDispatch();
  }

  reportError(what: string, error: unknown): void {
    reportTo(this.options.onError, what, error, undefined);
  }

  protected drain(): void {
    this.#load.rejectWaiters(this.#stoppedError());
    this.scheduleDispatch();
  }

  protected abort(): void {
    const error = this.#stoppedError();
    for (const runner of this.#runners) {
      // Abort the last call first, so that aborting one call does not let the next one start.
      for (const call of runner.calls.toArray().reverse()) call.abortAndReject(error);
    }
    this.waiting.failAll(error);
    this.scheduleDispatch();
  }

  protected describe() {
    return {
      counts: { size: this.options.size, waiting: this.#countUnstarted() },
      children: this.#runners.map((runner) => runner.tree()),
    };
  }

  #call(name: string, input: unknown, ctx: Partial<Context> | undefined): Promise<unknown> {
    const call = new Call(name, input, ctx);
    try {
      if (this.isStopping) throw this.#stoppedError();
      if (!AttemptContext.isOriginal(ctx) && ctx?.signal !== undefined)
        abortSignal(ctx.signal, `${name}: signal`);
      if (this.options.mode === "thread") call.transfers = getTransferList(input);
      this.waiting.add(call);
      call.linkToContext();
      this.scheduleDispatch();
    } catch (error) {
      call.settle(true, error);
    }
    return call.promise;
  }

  readonly #dispatch = (): void => {
    this.#isDispatchScheduled = false;
    dispatchCalls(this.#runners, this.waiting);
    this.#adjustRunnerCount();
    const hasCalls = this.waiting.size > 0 || this.#runners.some(({ calls }) => calls.size > 0);
    if (this.isStopping && !hasCalls) {
      for (const runner of this.#runners) runner.exit("shutdown");
      if (this.#runners.length === 0) this.markStopped();
    }
    const isReaping = this.#runners.some(({ state }) => state === "stopping");
    this.#setHoldsProcess(hasCalls || isReaping || this.#load.isAwaited);
  };

  /**
   * Starts a runner for each call that has none, as far as `size` allows, and stops an idle runner
   * that is in excess.
   */
  #adjustRunnerCount(): void {
    const load = this.#load;
    // A job that awaits other jobs keeps its runner, so one extra runner is allowed until that job
    // ends.
    const size = this.#runners.reduce(
      (total, { calls }) => total + (calls.first?.hasAwaitedJob ? 1 : 0),
      this.options.size,
    );
    if (this.#runners.length > size) {
      const ready = this.#runners.filter(({ state }) => state === "ready");
      if (ready.length > size) ready.find(({ calls }) => calls.size === 0)?.exit();
    }
    if (load.isBackingOff) return;
    if (this.#runners.length >= size) {
      // Only a new runner can show whether the module loads again, so an idle one is stopped to
      // make room.
      const needsReload = load.isAwaited && this.#runners.every(({ state }) => state === "ready");
      if (needsReload) this.#runners.find(({ calls }) => calls.size === 0)?.exit();
      return;
    }
    const demand = Math.max(this.#countUnstarted(), load.isAwaited ? 1 : 0);
    const loading = this.#runners.filter(({ state }) => state === "loading").length;
    // After a failure, one runner at a time tries the module.
    let missing = (load.failures > 0 ? Math.min(demand, 1) : demand) - loading;
    for (; missing > 0 && this.#runners.length < size && !load.isBackingOff; missing--)
      this.#spawn();
  }

  #spawn(): void {
    try {
      const runner = detached(() => new Runner(this));
      runner.setLoadTimeout(Math.max(this.options.initTimeout, this.#load.minTimeout));
      this.#runners.push(runner);
      this.#events.emit({ type: "spawn", pid: runner.pid, threadId: runner.threadId });
    } catch (error) {
      this.onLoadFailed(error);
    }
  }

  /**
   * A call timed out or was cancelled before any runner was ready for it. A load may be hung, so
   * its timeout is shortened.
   */
  #onWaitingCallAborted(): void {
    for (const runner of this.#runners) {
      const timeout = Math.max(
        runner.age + this.options.killAfter,
        this.#load.minTimeout,
        MIN_LOAD_TIMEOUT,
      );
      runner.setLoadTimeout(timeout);
    }
    this.scheduleDispatch();
  }

  #countUnstarted(): number {
    let count = this.waiting.size;
    for (const { calls } of this.#runners) count += Math.max(0, calls.size - 1);
    return count;
  }

  #setHoldsProcess(isBusy: boolean): void {
    if (isBusy === this.#holdsProcess) return;
    this.#holdsProcess = isBusy;
    if (isBusy) holdProcess();
    else releaseProcess();
  }

  #stoppedError(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.label} has stopped`);
  }
}
