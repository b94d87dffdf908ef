import {
  type Duration,
  duration,
  ignore,
  NativePromise,
  now,
  readOptions,
  Timer,
  type Undo,
} from "../base/index.js";
import { currentCaller } from "./caller/current-caller.js";
import { CleanupTracker } from "./cleanup-tracker.js";
import { afterReports } from "./failure.js";
import { NamedProcess } from "./named-process.js";
import { isNormalExit, type Ref } from "./process.js";
import { printable, type TreeNode } from "./tree.js";
import type { Blocker } from "./wait/deadlock.js";
import { waitForService } from "./wait/wait.js";

/** Options of every `stop`. */
export interface StopOptions {
  /** How long work may take to end by itself before it is aborted. Default: no limit. */
  grace?: Duration | undefined;
}

/** Something that runs other processes and can be a supervisor's child: a pool, a supervisor and so on. */
export interface Service extends Ref, AsyncDisposable {
  /**
   * Ends it in good order, and resolves once every failure so far has been reported. Safe to call again;
   * the earliest deadline counts. If code that it runs awaits this, the wait rejects with `DEADLOCK`
   * and the stop goes on.
   */
  stop(options?: StopOptions): Promise<void>;
  /** A snapshot of it and what it runs. `console.log` draws it. */
  tree(): TreeNode;
}

const roots = new Set<WeakRef<ServiceProcess>>();
const collected = new FinalizationRegistry<WeakRef<ServiceProcess>>((root) => roots.delete(root));

/** The trees of all living services in this process that are not part of another. */
export function liveTrees(): TreeNode[] {
  return [...roots].flatMap((root) => root.deref()?.tree() ?? []);
}

/**
 * The base of every service. A stop first calls `drain`, and then `abort` if its deadline passes or
 * the service is killed. The service calls `markStopped` when it is done.
 */
export abstract class ServiceProcess extends NamedProcess implements Service {
  /** How long a supervisor gives it to stop, unless its child spec says otherwise. */
  readonly defaultShutdown: number = 5000;
  /** Counts the stop in progress, and the code that is still running after an abort. */
  readonly cleanup = new CleanupTracker();
  readonly #creatorCleanup = currentCaller()?.cleanup;
  readonly #root = new WeakRef<ServiceProcess>(this);
  readonly #deadline = new Timer(() => this.abort());
  #stopping: { reason: unknown; ended: Undo } | undefined;
  readonly #stopped: Promise<void>;
  #resolveStopped: () => void = ignore;

  constructor(name: string | undefined) {
    super(name);
    this.#stopped = new NativePromise((resolve) => {
      this.#resolveStopped = resolve;
    });
    roots.add(this.#root);
    collected.register(this, this.#root);
  }

  /**
   * Refuses new work and lets accepted work end. Must lead to `markStopped` when nothing is left.
   */
  protected abstract drain(): void;
  /** Called after `drain`: aborts the remaining work, so that `markStopped` follows promptly. */
  protected abstract abort(): void;
  protected abstract describe(): Pick<TreeNode, "counts" | "children"> & { state?: string };

  /** True from the first `stop`, `exit` or `kill` on. */
  get isStopping(): boolean {
    return this.#stopping !== undefined;
  }

  /**
   * For deadlock checks: the user's functions that it is running, all of which its stop has to wait
   * for.
   */
  blockers(): Blocker[] {
    return [];
  }

  stop(options?: StopOptions): Promise<void> {
    return waitForService(
      `stop of ${this.label}`,
      () => this.shutDown(readOptions("stop", options, { grace: duration }).grace),
      () => this.blockers(),
    );
  }

  /** The internal form of `stop`: it checks no options, and never rejects with `DEADLOCK`. */
  shutDown(grace = Number.POSITIVE_INFINITY): Promise<void> {
    this.beginStop("shutdown");
    if (grace === 0 && !this.isDown) this.abort();
    else if (!this.isDown) this.#deadline.fireBy(now() + grace);
    return this.#stopped.then(() => new NativePromise(afterReports));
  }

  exit(reason: unknown = "normal"): void {
    this.beginStop(reason);
    if (!isNormalExit(reason) && !this.isDown) this.abort();
  }

  kill(): void {
    this.exit("killed");
    if (this.#stopping) this.#stopping.reason = "killed";
    this.markStopped();
  }

  tree(): TreeNode {
    const { state = "running", counts, children } = this.describe();
    return printable({
      id: this.name ?? this.id,
      kind: this.kind.toLowerCase(),
      state: this.isDown ? "stopped" : this.isStopping ? "stopping" : state,
      counts,
      children,
    });
  }

  /**
   * Marks it as part of another service: it then shows in that one's tree, and not in `liveTrees`.
   */
  markOwned(): void {
    roots.delete(this.#root);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  protected markStopped(): void {
    this.#deadline.stop();
    roots.delete(this.#root);
    this.terminate(this.#stopping?.reason);
    this.#stopping?.ended();
    this.#resolveStopped();
  }

  protected beginStop(reason: unknown): void {
    if (this.#stopping) return;
    this.#stopping = { reason, ended: this.cleanup.add() };
    this.cleanup.isExiting = true;
    this.#creatorCleanup?.include(this.cleanup);
    this.drain();
  }
}
