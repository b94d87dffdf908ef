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
  type Handler,
  type HandlerHost,
  handlerHosts,
  isContext,
  NO_INPUT,
  type RunnerEvent,
} from "../job/index.js";
import { Call } from "./call.js";
import type { Ending } from "./channel.js";
import type { Isolate, IsolatedHandler, TaskName } from "./isolate.js";
import { LoadState } from "./load-state.js";
import { type IsolateOptions, readSettings, type Settings } from "./options.js";
import { Runner, type RunnerOwner } from "./runner.js";
import { shareOut } from "./share-out.js";
import { transfersOf } from "./transfer.js";
import { WaitingCalls } from "./waiting-calls.js";

/** Starting a process and loading TypeScript can take this long on a busy machine. */
const SHORTEST_LOAD = 1000;

/**
 * The supervisor of the runners. It needs no restart budget: a runner is only ever started for a
 * call, a crash fails a call, and a module that does not load is tried again after a backoff.
 */
class IsolateProcess<Module>
  extends ServiceProcess
  implements Isolate<Module>, RunnerOwner, HandlerHost
{
  protected readonly kind = "Isolate";
  readonly settings: Settings;
  readonly waiting = new WaitingCalls(() => this.#callGaveUp());
  readonly #load = new LoadState(() => this.changed());
  readonly #events = new Emitter<RunnerEvent>("jobwarden:isolate", ["spawn", "reap"], (error) =>
    this.report(`A listener of ${this.label} threw`, error),
  );
  #runners: Runner[] = [];
  #willDispatch = false;
  #holdsProcess = false;

  constructor(settings: Settings) {
    super(settings.name);
    this.settings = settings;
  }

  get isReady(): boolean {
    return this.#load.isReady;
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

  async prepare(): Promise<void> {
    if (this.isStopping) throw this.#stopped();
    if (this.isReady) return;
    this.changed();
    return this.#load.wait();
  }

  override kill(): void {
    // A thread in a blocking native call outlasts its kill.
    for (const runner of this.#runners) runner.onDown(this.cleanup.add());
    super.kill();
    for (const runner of this.#runners) runner.kill();
  }

  /** Whatever changes in one tick is dealt with together, which is what makes batches. */
  changed(): void {
    if (this.#willDispatch) return;
    this.#willDispatch = true;
    nextMicrotask(this.#dispatch);
  }

  loadTookTooLong(runner: Runner): void {
    if (runner.state !== "loading") return;
    const took = runner.loadingFor;
    const message = `${runner.label} had not loaded ${this.settings.url} and run its init after ${formatDuration(took)}, and is replaced`;
    this.#load.took(took);
    runner.kill();
    this.report("A runner did not start", new JobwardenError("AWAIT_TIMEOUT", message));
  }

  loaded(took: number): void {
    this.#load.took(took);
    this.#load.loaded();
    this.changed();
  }

  failedToLoad(error: unknown): void {
    const isHeard = this.#load.isAwaited;
    const hasLoaded = this.#runners.some(({ state }) => state === "ready");
    // The last of those that started together speaks for them all.
    const isLast = !this.#runners.some(({ state }) => state === "loading");
    this.#load.failed(error);
    if (isLast && !hasLoaded && this.waiting.size > 0) this.waiting.failAll(error);
    else if (isLast && !isHeard) this.report(`${this.settings.url} failed to load`, error);
    this.changed();
  }

  reaped(runner: Runner, { code, signal }: Ending): void {
    this.#runners = this.#runners.filter((other) => other !== runner);
    this.#events.emit({ type: "reap", pid: runner.pid, threadId: runner.threadId, code, signal });
    this.changed();
  }

  report(what: string, error: unknown): void {
    reportTo(this.settings.onError, what, error, undefined);
  }

  protected drain(): void {
    this.#load.refuse(this.#stopped());
    this.changed();
  }

  protected abort(): void {
    const error = this.#stopped();
    for (const runner of this.#runners) {
      // From the back, so that aborting one call does not make way for the next.
      for (const call of runner.calls.toArray().reverse()) call.abortNow(error);
    }
    this.waiting.failAll(error);
    this.changed();
  }

  protected describe() {
    return {
      counts: { size: this.settings.size, waiting: this.#unstarted() },
      children: this.#runners.map((runner) => runner.tree()),
    };
  }

  #call(name: string, input: unknown, ctx: Partial<Context> | undefined): Promise<unknown> {
    const call = new Call(name, input, ctx);
    try {
      if (this.isStopping) throw this.#stopped();
      if (!AttemptContext.isOriginal(ctx) && ctx?.signal !== undefined)
        abortSignal(ctx.signal, `${name}: signal`);
      if (this.settings.mode === "thread") call.transfers = transfersOf(input);
      this.waiting.add(call);
      call.watch();
      this.changed();
    } catch (error) {
      call.settle(true, error);
    }
    return call.promise;
  }

  readonly #dispatch = (): void => {
    this.#willDispatch = false;
    shareOut(this.#runners, this.waiting);
    this.#grow();
    const hasCalls = this.waiting.size > 0 || this.#runners.some(({ calls }) => calls.size > 0);
    if (this.isStopping && !hasCalls) {
      for (const runner of this.#runners) runner.exit("shutdown");
      if (this.#runners.length === 0) this.markStopped();
    }
    const isReaping = this.#runners.some(({ state }) => state === "leaving");
    this.#hold(hasCalls || isReaping || this.#load.isAwaited);
  };

  /** Starts a runner for each call that has none, as far as `size` allows. */
  #grow(): void {
    const load = this.#load;
    // A job that waits for others keeps its runner, so they get one more until it ends.
    const size = this.#runners.reduce(
      (most, { calls }) => most + (calls.first?.hasWaited ? 1 : 0),
      this.settings.size,
    );
    if (this.#runners.length > size) {
      const ready = this.#runners.filter(({ state }) => state === "ready");
      if (ready.length > size) ready.find(({ calls }) => calls.size === 0)?.exit();
    }
    if (load.isBackingOff) return;
    if (this.#runners.length >= size) {
      // To learn whether the module loads again, an idle runner has to make way for a new one.
      const isSettled = load.isAwaited && this.#runners.every(({ state }) => state === "ready");
      if (isSettled) this.#runners.find(({ calls }) => calls.size === 0)?.exit();
      return;
    }
    const demand = Math.max(this.#unstarted(), load.isAwaited ? 1 : 0);
    const loading = this.#runners.filter(({ state }) => state === "loading").length;
    // After a failure, one runner at a time tries the module.
    let wanted = (load.failures > 0 ? Math.min(demand, 1) : demand) - loading;
    for (; wanted > 0 && this.#runners.length < size && !load.isBackingOff; wanted--) this.#spawn();
  }

  #spawn(): void {
    try {
      const runner = detached(() => new Runner(this));
      runner.limitLoad(Math.max(this.settings.initTimeout, this.#load.patience));
      this.#runners.push(runner);
      this.#events.emit({ type: "spawn", pid: runner.pid, threadId: runner.threadId });
    } catch (error) {
      this.failedToLoad(error);
    }
  }

  /** A call has timed out or been cancelled before any runner was ready for it, so a load may be hung. */
  #callGaveUp(): void {
    for (const runner of this.#runners) {
      const age = Math.max(
        runner.loadingFor + this.settings.killAfter,
        this.#load.patience,
        SHORTEST_LOAD,
      );
      runner.limitLoad(age);
    }
    this.changed();
  }

  #unstarted(): number {
    let count = this.waiting.size;
    for (const { calls } of this.#runners) count += Math.max(0, calls.size - 1);
    return count;
  }

  #hold(isBusy: boolean): void {
    if (isBusy === this.#holdsProcess) return;
    this.#holdsProcess = isBusy;
    if (isBusy) holdProcess();
    else releaseProcess();
  }

  #stopped(): JobwardenError {
    return new JobwardenError("STOPPED", `${this.label} has stopped`);
  }
}

/**
 * Runs a module's exported functions in threads or child processes, which start on demand. Give
 * the module's type, as in `isolate<typeof import("./work.js")>(url)`, and its tasks are typed.
 */
export function isolate<Module = Record<string, Handler<unknown>>>(
  module: URL | string,
  options?: IsolateOptions,
): Isolate<Module> {
  return new IsolateProcess<Module>(readSettings(module, options));
}
