import type { Undo } from "../base/index.js";
import { type Duration, duration, ignore, readOptions, startTimer } from "../base/index.js";
import { isOrderly, type Ref } from "./process.js";
import { Resident } from "./resident.js";
import { printable, type TreeNode } from "./tree.js";

/** Options of every `stop`. */
export interface StopOptions {
  /** How long work may take to end by itself before it is aborted. Default: no limit. */
  grace?: Duration | undefined;
}

/** Something that runs other processes and can be a supervisor's child: a pool, a supervisor and so on. */
export interface Service extends Ref, AsyncDisposable {
  /** Ends it in good order. Safe to call again; the earliest deadline counts. */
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

/** The one way in which services stop: wind down, and be cut short at a deadline or by `kill`. */
export abstract class ServiceProcess extends Resident implements Service {
  /** How long a supervisor gives it to stop, unless its child spec says otherwise. */
  readonly defaultShutdown: number = 5000;
  readonly #root = new WeakRef<ServiceProcess>(this);
  readonly #deadlines: Undo[] = [];
  #stopping: { reason: unknown; isCrash: boolean } | undefined;
  readonly #stopped: Promise<void>;
  #markStopped: () => void = ignore;

  constructor(name: string | undefined) {
    super(name);
    this.#stopped = new Promise((resolve) => {
      this.#markStopped = resolve;
    });
    roots.add(this.#root);
    collected.register(this, this.#root);
  }

  /** Takes no more work and lets what there is end. It calls `woundDown` when nothing is left. */
  protected abstract windDown(): void;
  /** Follows `windDown`: aborts what is left, so that `woundDown` comes promptly. */
  protected abstract cutShort(): void;
  protected abstract describe(): Pick<TreeNode, "counts" | "children"> & { state?: string };

  /** True from the first `stop`, `exit` or `kill` on. */
  get isStopping(): boolean {
    return this.#stopping !== undefined;
  }

  async stop(options?: StopOptions): Promise<void> {
    const { grace } = readOptions("stop", options, { grace: duration });
    this.beginStop("shutdown");
    if (grace === 0 && !this.isDown) this.cutShort();
    else if (grace && !this.isDown) this.#deadlines.push(startTimer(grace, () => this.cutShort()));
    return this.#stopped;
  }

  exit(reason: unknown = "normal"): void {
    this.beginStop(reason);
    if (!isOrderly(reason) && !this.isDown) this.cutShort();
  }

  kill(): void {
    this.exit("killed");
    this.#stopping = { reason: "killed", isCrash: false };
    this.woundDown();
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

  /** From now on it shows in its owner's tree, not in `liveTrees`. */
  markOwned(): void {
    roots.delete(this.#root);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  protected woundDown(): void {
    for (const undo of this.#deadlines.splice(0)) undo();
    roots.delete(this.#root);
    this.terminate(this.#stopping?.reason, this.#stopping?.isCrash);
    this.#markStopped();
  }

  /** `isCrash` marks a failure of its own, which is printed if nobody hears of it. */
  protected beginStop(reason: unknown, isCrash = false): void {
    if (this.#stopping) return;
    this.#stopping = { reason, isCrash };
    this.windDown();
  }
}
