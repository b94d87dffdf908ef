import type { Service } from "../../actor/index.js";
import {
  abortSignal,
  type Duration,
  decode,
  detached,
  duration,
  finite,
  JobwardenError,
  listOf,
  now,
  onAbort,
  readOptions,
} from "../../base/index.js";
import { type Outcome, unwrap } from "../../job/index.js";
import { Alarm } from "../alarm.js";
import { jobId, name } from "../names.js";
import type { Wanted } from "./ledger.js";
import { claimable, type Loop, Member } from "./member.js";
import type { Run } from "./run.js";

/** Options of `dequeue`. */
export interface DequeueOptions {
  /** How long to wait for a job. Default: 0. */
  wait?: Duration | undefined;
  /** Ends the wait, rejecting with its reason. */
  signal?: AbortSignal | undefined;
  /** Only this job, whatever its queue. */
  id?: string | undefined;
  /** Default: the worker's. */
  queues?: readonly string[] | undefined;
  /** Only jobs of at least this priority. Default: any. */
  minPriority?: number | undefined;
}

/** A job that a custom worker has claimed. It stays running until it is started, finished or failed. */
export interface DequeuedJob {
  readonly id: string;
  readonly task: string;
  readonly input: unknown;
  readonly attempt: number;
  /** Aborts if the job is cancelled or taken from this worker. */
  readonly signal: AbortSignal;
  /** The child process that it is running in, if its handler comes from `isolate`. */
  readonly pid: number | undefined;
  /** Runs its handler and gives the value or the error. Records nothing: call `finish` or `fail`. */
  execute(): Promise<unknown>;
  /** Runs its handler and records the outcome, and then resolves to that. */
  start(): Promise<Outcome<unknown>>;
  /** Records a result. Resolves to false if the job was no longer this worker's to end. */
  finish(result?: unknown): Promise<boolean>;
  /** Records a failed attempt, after which retries apply. Resolves as `finish` does. */
  fail(error: unknown): Promise<boolean>;
  /** Sends a signal to its child process. Returns false if it is not running in one. */
  sendSignal(signal: NodeJS.Signals): boolean;
}

/** A registered worker that claims only when asked. Its heartbeats and commands are seen to. */
export interface CustomWorker extends Service {
  /** Its id in the store. */
  readonly id: string;
  /** Claims the next job, if there is one within `wait`. */
  dequeue(options?: DequeueOptions): Promise<DequeuedJob | undefined>;
  /** Leaves the store at once. Jobs that it still has can be claimed again, with no attempt spent. */
  unregister(): Promise<void>;
}

const dequeueChecks = {
  wait: duration,
  signal: abortSignal,
  id: jobId,
  queues: listOf(name),
  minPriority: finite,
};

/** The one kind of `CustomWorker`. */
export class ManualWorker extends Member implements CustomWorker {
  override readonly returnsOutcomes = true;
  readonly #stopping = new AbortController();

  async dequeue(options?: DequeueOptions): Promise<DequeuedJob | undefined> {
    const {
      wait = 0,
      signal,
      id,
      queues = this.settings.queues,
      minPriority,
    } = readOptions("dequeue", options, dequeueChecks);
    const { backend } = this.parts;
    const deadline = now() + wait;
    // Not `AbortSignal.any`, which on Node 20 leaves a trace of every call in a long-lived signal.
    const ending = new AbortController();
    const ended = ending.signal;
    const sources = [this.#stopping.signal, ...(signal ? [signal] : [])];
    for (const source of sources) source.throwIfAborted();
    const alarm = new Alarm();
    const wanted = (): Wanted => ({
      ...{
        queues,
        strictOrder: this.settings.strictOrder,
        minPriority: minPriority ?? 0,
        lenders: [],
      },
      ...(minPriority === undefined ? { count: 1, spare: 0 } : { count: 0, spare: 1 }),
      ...(id !== undefined && { only: { id, early: false } }),
      tasks: this.settings.tasks.map((task) => claimable(task, 1)),
      suspect: true,
    });
    const undos = [
      backend.onHint((hint) => hint === "ready" && alarm.ring()),
      ...sources.map((source) => onAbort(source, (reason) => ending.abort(reason))),
    ];
    try {
      for (;;) {
        ended.throwIfAborted();
        const { claimed, answer } = await backend.retrying(() => this.exchange(wanted()));
        const [run] = claimed;
        if (run && !ended.aborted) return this.#handleOf(run);
        run?.giveBack(ended.reason);
        if (!answer.registered) await backend.retrying(() => this.presence.beat());
        if (answer.more || !answer.registered || ended.aborted) continue;
        const left = deadline - now();
        if (left <= 0) return undefined;
        await alarm.sleep(Math.min(left, backend.settings.pollInterval), ended);
      }
    } finally {
      for (const undo of undos) undo();
    }
  }

  unregister(): Promise<void> {
    return this.stop({ grace: 0 });
  }

  /** It has no slots, and so none to lend. */
  blocked(): void {}

  unblocks(_run: Run, resume: () => void): void {
    resume();
  }

  protected wanted(): null {
    return null;
  }

  protected took(): void {}

  protected moreLoops(): Record<string, Loop> {
    return {};
  }

  protected resizeBy(): void {}

  protected override drain(): void {
    const stopped = new JobwardenError("STOPPED", `${this.label} has stopped`);
    this.#stopping.abort(stopped);
    super.drain();
    // Only a handler is waited for: nothing says that a job done by hand will ever be ended.
    for (const run of this.ledger.runs) if (!this.seated.has(run)) run.interrupt(stopped);
  }

  #handleOf(run: Run): DequeuedJob {
    const answered = new Promise<boolean>((resolve) => {
      run.onAnswer = resolve;
    });
    const begin = (onExecuted?: (outcome: Outcome<unknown>) => void) => {
      if (!run.task.run)
        throw new JobwardenError("INVALID", `The task "${run.task.name}" has no handler`);
      if (run.phase !== "claimed")
        throw new JobwardenError("CONFLICT", `Job ${run.id} has already been run or ended`);
      this.seated.add(run);
      detached(() => run.start(onExecuted));
    };
    const end = async (decide: () => void) => {
      if (run.phase === "decided") return false;
      decide();
      return answered;
    };
    return {
      id: run.id,
      task: run.task.name,
      attempt: run.attempt.number,
      get input() {
        return decode(run.job.input);
      },
      get signal() {
        return run.attempt.signal;
      },
      get pid() {
        return run.attempt.remote?.pid;
      },
      execute: () => new Promise<Outcome<unknown>>(begin).then(unwrap),
      async start() {
        begin();
        await answered;
        return run.outcome as Outcome<unknown>;
      },
      finish: (result) => end(() => run.finish(result)),
      fail: (error) => end(() => run.fail(error)),
      sendSignal: (signal) => run.sendSignal(signal),
    };
  }
}
