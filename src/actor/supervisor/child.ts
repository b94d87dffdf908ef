import {
  detached,
  exited,
  formatDuration,
  ignore,
  invalid,
  isCancellation,
  isEffect,
  isError,
  isThenable,
  JobwardenError,
  NativePromise,
  now,
  startTimer,
  type Undo,
} from "../../base/index.js";
import { Actor, type ActorHooks, type Self } from "../actor.js";
import { runAs } from "../caller/current-caller.js";
import type { Failure } from "../failure.js";
import { isService, toServiceProcess } from "../foreign.js";
import { ServiceProcess } from "../service.js";
import type { TreeNode } from "../tree.js";
import type { Blocker } from "../wait/deadlock.js";
import { type ChildProcess, ChildShutdown } from "./child-shutdown.js";
import { type CheckedSpec, type ChildSpec, readSpec } from "./child-spec.js";
import { needsRestart } from "./restart-policy.js";
import { StartCaller } from "./start-caller.js";

/** The supervisor, as a child sees it. */
export interface ChildOwner {
  /** Called when a running child exits by itself. `failure` is set if it crashed. */
  childExited(child: Child, reason: unknown, failure: Failure | undefined): void;
  /** `what` completes a sentence that begins with the child's name. */
  report(child: Child, what: string, error: unknown): void;
}

/**
 * One child of a supervisor: its spec, and the process that runs it now. It starts and stops that
 * process.
 */
export class Child {
  readonly #spec: CheckedSpec;
  readonly #owner: ChildOwner;
  #unwatch: Undo = ignore;
  #abandonStart: () => void = ignore;
  #onReady: () => void = ignore;
  #starter: StartCaller | undefined;
  /** The shutdown of its previous process, until that is done. */
  #shutdown: ChildShutdown | undefined;
  #isKilled = false;
  process: ChildProcess | undefined;
  state: "starting" | "running" | "exited" | "restarting" | "stopped" = "stopped";
  /** The crash with which its last start failed, if an actor had one before it was ready. */
  startFailure: Failure | undefined;
  restarts = 0;
  /** Restarts since it last stayed up for a whole window: the `attempt` for a backoff. */
  consecutiveRestarts = 0;
  startedAt = 0;
  /**
   * The latest group restart that includes this child. An earlier one, still in its backoff, must
   * not start it.
   */
  group: readonly Child[] | undefined;

  constructor(spec: ChildSpec, owner: ChildOwner) {
    this.#spec = readSpec(spec);
    this.#owner = owner;
  }

  get id(): string {
    return this.#spec.id;
  }

  get isTemporary(): boolean {
    return this.#spec.restart === "temporary";
  }

  /** Set while its previous process is shutting down. Resolves when that is done. */
  get shutdownDone(): Promise<void> | undefined {
    return this.#shutdown?.done;
  }

  needsRestart(reason: unknown): boolean {
    return needsRestart(this.#spec.restart ?? "permanent", reason);
  }

  /** The user's functions that its start or stop has to wait for. */
  blockers(): Blocker[] {
    if (this.#starter) return [this.#starter];
    return (this.process ?? this.#shutdown?.process)?.blockers() ?? [];
  }

  /** Resolves once the child has started. If it rejects, call `stop` to clean up. */
  async start(): Promise<void> {
    this.state = "starting";
    this.startedAt = now();
    this.startFailure = undefined;
    const { start, awaitReady } = this.#spec;
    const process = await new NativePromise<ChildProcess>((resolve, reject) => {
      const starter = new StartCaller();
      this.#abandonStart = () => {
        const reason = new JobwardenError("STOPPED", `Child "${this.id}" was not started`);
        reject(reason);
        this.#unwatch();
        starter.end({ reason });
        if (starter.booting) this.#beginShutdown(starter.booting);
        this.#starter = undefined;
      };
      if (start) this.#startService(start, starter).then(resolve, reject);
      else if (awaitReady === undefined) resolve(this.#spawn());
      else this.#untilReady(this.#spawn(), awaitReady, resolve, reject);
    });
    this.#unwatch();
    this.#abandonStart = this.#onReady = ignore;
    this.state = "running";
    this.#unwatch = process.onDown(() => {
      this.#beginShutdown(process);
      this.process = undefined;
      this.state = "stopped";
      this.#owner.childExited(this, process.exitReason, process.exitFailure);
    });
  }

  /** Makes a `start` in progress give up. */
  abandonStart(): void {
    this.#abandonStart();
  }

  /** Asks the child to exit, and waits until its code has ended or its shutdown time is up. */
  async stop(): Promise<void> {
    this.#unwatch();
    this.state = "stopped";
    if (this.process) this.#watchForCrash(this.#beginShutdown(this.process).process);
    await this.shutdownDone;
    this.process = undefined;
  }

  /**
   * Kills the child, so that no `stop` waits for it any longer. Returns the shutdown of its
   * process, if it had one.
   */
  kill(): ChildShutdown | undefined {
    this.#isKilled = true;
    this.#unwatch();
    this.abandonStart();
    const shutdown = this.process ? this.#beginShutdown(this.process) : this.#shutdown;
    shutdown?.kill();
    this.process = undefined;
    this.state = "stopped";
    return shutdown;
  }

  tree(): TreeNode {
    const kind = this.#spec.run ? "actor" : "service";
    const node = this.process instanceof ServiceProcess ? this.process.tree() : undefined;
    return {
      id: this.id,
      kind: node?.kind ?? kind,
      state: node?.state ?? this.state,
      counts: { ...node?.counts, ...(this.restarts > 0 && { restarts: this.restarts }) },
      children: node?.children ?? [],
    };
  }

  #beginShutdown(process: ChildProcess): ChildShutdown {
    if (this.#shutdown?.process === process) return this.#shutdown;
    const report = (what: string, error: unknown) => this.#owner.report(this, what, error);
    const shutdown = detached(() => new ChildShutdown(process, this.#spec, report));
    this.#shutdown = shutdown;
    void shutdown.done.then(() => {
      if (this.#shutdown === shutdown) this.#shutdown = undefined;
    });
    return shutdown;
  }

  /** A child that crashes while it is being stopped is not restarted, but its crash is reported. */
  #watchForCrash(process: ChildProcess): void {
    if (process.isDown) return;
    process.onDown((reason) => {
      if (process.exitFailure?.takeReport()) this.#owner.report(this, "crashed", reason);
    });
  }

  #spawn(): Actor {
    const { run = ignore } = this.#spec;
    const refuseService = (result: unknown) => {
      if (!isService(result)) return result;
      result.kill();
      throw invalid(`Child "${this.id}": run`, "an actor's body (use start for a service)", result);
    };
    const body = (self: Self) => {
      const result = run(self);
      if (isEffect(result)) return result;
      return isThenable(result) ? result.then(refuseService) : refuseService(result);
    };
    const hooks: ActorHooks = {
      ready: () => this.process === actor && this.#onReady(),
      exiting: () => void this.#beginShutdown(actor),
      report: (_, error) => this.#owner.report(this, "threw after it exited", error),
    };
    const actor: Actor = detached(() => new Actor(body, this.#spec, hooks));
    this.process = actor;
    return actor;
  }

  #untilReady(
    actor: Actor,
    allowed: number,
    resolve: (actor: Actor) => void,
    reject: (error: unknown) => void,
  ): void {
    let isReady = false;
    this.#onReady = () => {
      isReady = true;
      resolve(actor);
    };
    const stopTimer = startTimer(allowed, () => {
      const message = `Child "${this.id}" was not ready after ${formatDuration(allowed)}`;
      reject(new JobwardenError("AWAIT_TIMEOUT", message));
    });
    const unwatch = actor.onDown((reason) => {
      if (!isReady) this.startFailure = actor.exitFailure;
      this.startFailure?.markSeen();
      reject(isError(reason) ? reason : exited(`Child "${this.id}"`, reason));
    });
    this.#unwatch = () => {
      stopTimer();
      unwatch();
    };
  }

  async #startService(start: () => unknown, starter: StartCaller): Promise<ServiceProcess> {
    let started: unknown;
    this.#starter = starter;
    try {
      started = await new NativePromise((resolve, reject) => {
        const starting = detached(() => runAs(starter, async () => start()));
        // Given the resolvers themselves, V8 would follow an await chain to their promise, not to this one.
        starter.returned = starting.then(
          (value) => resolve(value),
          (error) => reject(error),
        );
      });
    } catch (error) {
      const { bootCrash, failure: givenUp } = starter;
      const crash = bootCrash?.error === error ? bootCrash?.failure : undefined;
      if (!givenUp) this.startFailure = crash;
      else if (starter.isRealError(error, givenUp.reason) && !isCancellation(error)) {
        // Nobody is waiting for a start that was given up on.
        if (crash?.takeReport() ?? true) this.#owner.report(this, "failed to start", error);
      }
      throw error;
    } finally {
      starter.startReturned();
      if (this.#starter === starter) this.#starter = undefined;
    }
    if (!isService(started)) {
      throw invalid(`Child "${this.id}": the result of start`, "a pool or other service", started);
    }
    const service = toServiceProcess(started);
    service.markOwned();
    // An abandoned start can still return a service, and nobody else would stop it.
    if (this.#isKilled) service.kill();
    else if (starter.failure) this.#beginShutdown(service);
    else this.process = service;
    return service;
  }
}
