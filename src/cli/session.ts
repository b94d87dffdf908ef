import { resolve } from "node:path";
import { hasCode, JobwardenError } from "../base/index.js";
import { createQueue, type Queue, type QueueOptions, type StoredJob } from "../queue/index.js";
import { EXIT, exitCodeOf, mistake } from "./exit-codes.js";
import { isolateTasks } from "./isolated-tasks.js";
import { loadTasksModule, type TasksModule } from "./tasks-module.js";
import { type Streams, Terminal } from "./terminal.js";

/** The flags that every command takes. */
export interface GlobalFlags {
  store?: string;
  tasks?: string;
  home?: string;
  mode?: string;
}

/** What a command needs of its queue. */
interface Needs {
  /** Whether a missing store is created. Default: false, so that a mistyped path leaves nothing behind. */
  create?: boolean;
  /** Where the tasks' handlers run, if this command runs them. */
  handlers?: "here" | "thread" | "process";
  pollInterval?: number | undefined;
  onError?: (error: unknown) => void;
  /** The retention to use when there is no tasks module to give one. */
  retention?: QueueOptions["retention"];
}

/** One run of the command: its settings, what it has opened, and how it will exit. */
export class Session {
  readonly streams: Streams;
  readonly terminal: Terminal;
  /** The folder that the user was in, before `--home`. */
  readonly startFolder = process.cwd();
  /** The store as it may be shown, once it is open. */
  storeName = "";
  #exitCode: number = EXIT.ok;
  #flags: GlobalFlags = {};
  #module: Promise<TasksModule> | undefined;
  readonly #closers: Array<() => Promise<unknown>> = [];

  constructor(streams: Streams) {
    this.streams = streams;
    this.terminal = new Terminal(streams);
  }

  /** Applies the global flags, and the environment where they are silent. An empty variable is unset. */
  enter(flags: GlobalFlags): void {
    const { env } = this.streams;
    const home = flags.home ?? (env.JOBWARDEN_HOME || undefined);
    const store = flags.store ?? (env.JOBWARDEN_STORE || undefined);
    const tasks = flags.tasks ?? (env.JOBWARDEN_TASKS || undefined);
    this.#flags = { ...(store !== undefined && { store }), ...(tasks !== undefined && { tasks }) };
    if (flags.mode !== undefined) env.NODE_ENV = flags.mode;
    try {
      if (home !== undefined) process.chdir(home);
    } catch {
      throw new JobwardenError(
        "NOT_FOUND",
        `The home "${home}" is not a folder that can be entered`,
      );
    }
  }

  /** Whether a tasks module was named. */
  get hasModule(): boolean {
    return this.#flags.tasks !== undefined;
  }

  /** The secret that guards what this command serves. */
  get token(): string | undefined {
    return this.streams.env.JOBWARDEN_TOKEN || undefined;
  }

  /** The tasks module. Throws if none was named. */
  module(): Promise<TasksModule> {
    const { tasks } = this.#flags;
    if (tasks === undefined) {
      throw mistake("This command runs jobs: name their module with --tasks or JOBWARDEN_TASKS");
    }
    this.#module ??= loadTasksModule(resolve(tasks));
    return this.#module;
  }

  /** Opens the queue, which stays open until the command ends. */
  async open({
    create = false,
    handlers,
    pollInterval,
    onError,
    retention,
  }: Needs = {}): Promise<Queue> {
    const module = handlers || this.hasModule ? await this.module() : undefined;
    const own = module?.queueOptions;
    const store = this.#flags.store ?? own?.store ?? "sqlite:jobwarden.db";
    if (typeof store === "string" && store.startsWith("memory:") && !(handlers && create)) {
      throw mistake("A memory: store ends with this command. Give a SQLite file or a server");
    }
    this.storeName =
      typeof store === "string"
        ? store.replace(/\/\/.*@/s, "//").replace(/\?.*/s, "")
        : "the module's store";
    const report = (error: unknown) => {
      if (onError) onError(error);
      else this.terminal.error(error);
      return own?.onError?.(error);
    };
    const options = {
      ...(module ? { ...own, ...(await this.#tasksOf(module, handlers, report)) } : { retention }),
      ...(pollInterval && { pollInterval }),
      store,
      onError: report,
    } as QueueOptions;
    const queue = await createQueue({ ...options, create: false }).catch(async (error) => {
      if (!create || !hasCode(error, "NOT_FOUND")) throw error;
      const created = await createQueue({ ...options, create: true });
      this.terminal.remark(`Created the store ${this.storeName}`);
      return created;
    });
    this.#closers.push(() => queue.close({ grace: 0 }));
    return queue;
  }

  /** Sets the exit code. The first failure stands. */
  exitWith(code: number): void {
    this.#exitCode ||= code;
  }

  /** Tells the user of an error, and exits by it later. Only a fault of our own shows a stack. */
  fail(error: unknown, exitCode = exitCodeOf(error)): void {
    const isOurFault = exitCode === EXIT.internal && !(error instanceof JobwardenError);
    this.terminal.error(error, (isOurFault && (error as Error)?.stack) || undefined);
    this.exitWith(exitCode);
  }

  /** Closes what was opened, last first, and gives the exit code. */
  async end(): Promise<number> {
    for (const close of this.#closers.reverse()) await close().catch((error) => this.fail(error));
    return this.#exitCode;
  }

  async #tasksOf(
    module: TasksModule,
    mode: Needs["handlers"],
    onError: (error: unknown) => unknown,
  ) {
    if (mode === undefined) return { tasks: module.tasks };
    if (mode === "here") {
      const { app, cleanUp } = await module.start();
      this.#closers.push(cleanUp);
      return { tasks: module.tasks, app };
    }
    const { tasks, prepare, stop } = isolateTasks(module, { mode, onError });
    this.#closers.push(stop);
    await prepare();
    return { tasks };
  }
}

/** The job with this id. Throws `NOT_FOUND`. */
export async function findJob(queue: Queue, id: string): Promise<StoredJob> {
  const job = await queue.job(id);
  if (job) return job;
  throw new JobwardenError("NOT_FOUND", `There is no job ${id}`);
}
