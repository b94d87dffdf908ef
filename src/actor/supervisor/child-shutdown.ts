import {
  formatDuration,
  ignore,
  JobwardenError,
  NativePromise,
  now,
  plural,
  Timer,
} from "../../base/index.js";
import { Actor } from "../actor.js";
import { deferCheck } from "../failure.js";
import type { ServiceProcess } from "../service.js";

/** The process that a child runs as. */
export type ChildProcess = Actor | ServiceProcess;

/** How long an actor has to stop unless its child spec says otherwise. */
const ACTOR_SHUTDOWN = 5000;

/**
 * The shutdown of one process of a child, whether it crashed or was asked to stop. It is done when
 * all code of that process has ended, or its shutdown time is up. Work that an actor loses is
 * reported here, once. A service reports its own losses.
 */
export class ChildShutdown {
  readonly process: ChildProcess;
  /** Resolves when a replacement may start. Its timer does not hold the process open. */
  readonly done: Promise<void>;
  readonly #id: string;
  readonly #report: (what: string, error: unknown) => void;
  readonly #shutdown: number | undefined;
  readonly #deadline = new Timer(() => this.#stopWaiting(), false);
  #stopWaiting: () => void = ignore;
  #isKilled = false;
  #hasReported = false;
  #isDone = false;

  constructor(
    process: ChildProcess,
    { id, shutdown }: { id: string; shutdown?: number },
    report: (what: string, error: unknown) => void,
  ) {
    this.process = process;
    this.#id = id;
    this.#report = report;
    this.#shutdown = shutdown;
    this.done = this.#run();
  }

  /** How long the child has to end. */
  get timeout(): number {
    const { process } = this;
    return this.#shutdown ?? (process instanceof Actor ? ACTOR_SHUTDOWN : process.defaultShutdown);
  }

  /** Kills the process and stops waiting for its cleanup. */
  kill(): void {
    const { process } = this;
    if (this.#isDone || this.#isKilled) return;
    this.#isKilled = true;
    this.#stopWaiting();
    const hadWork = process instanceof Actor && process.hasWork;
    process.kill();
    if (!(process instanceof Actor)) return;
    // An idle actor unwinds within a turn, and has lost nothing.
    deferCheck(() => {
      if (hadWork || !process.cleanup.isEmpty)
        this.#reportLoss("was killed before it had finished");
      else if (process.lostMessages > 0) this.#reportLoss("was killed");
    });
  }

  async #run(): Promise<void> {
    const began = now();
    // The exit signals of a child that has just crashed are still spreading, and may abort more code.
    await undefined;
    const { process } = this;
    if (process instanceof Actor) await this.#stopActor(process, began);
    else {
      const hasLimit = Number.isFinite(this.timeout);
      await process.shutDown(this.timeout);
      // A supervisor that had no limit gets one when it is aborted, and that counts from the abort.
      await this.#waitForCleanup(hasLimit ? began : now());
    }
    this.#isDone = true;
  }

  async #stopActor(actor: Actor, began: number): Promise<void> {
    const isRunning = !actor.cleanup.isExiting;
    if (isRunning) actor.exit("shutdown");
    await this.#waitForCleanup(began);
    if (this.#isKilled) return;
    if (!actor.cleanup.isEmpty) {
      actor.kill();
      this.#reportLoss(
        `was still running after its shutdown time of ${formatDuration(this.timeout)}`,
      );
      // The kill rejects the wait that it is in, so it gets one turn to run its `finally`.
      await new NativePromise<void>(deferCheck);
    } else if (isRunning && actor.lostMessages > 0) this.#reportLoss("was stopped");
  }

  async #waitForCleanup(began: number): Promise<void> {
    const { cleanup } = this.process;
    if (this.#isKilled || cleanup.isEmpty) return;
    await new NativePromise<void>((resolve) => {
      this.#stopWaiting = resolve;
      this.#deadline.fireAt(began + this.timeout);
      cleanup.whenEmpty(resolve);
    });
    this.#deadline.stop();
  }

  #reportLoss(happened: string): void {
    if (this.#hasReported) return;
    this.#hasReported = true;
    const lost = this.process instanceof Actor ? this.process.lostMessages : 0;
    const unread = lost > 0 ? `, with ${plural(lost, "message")} unread` : "";
    const message = `Child "${this.#id}" ${happened}${unread}`;
    this.#report("left work undone", new JobwardenError("STOPPED", message));
  }
}
