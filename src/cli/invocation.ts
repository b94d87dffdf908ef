import { resolve } from "node:path";
import { hasCode, JobwardenError } from "../base/index.js";
import { createQueue, type Queue, type QueueOptions, type StoredJob } from "../queue/index.js";
import { EXIT, toExitCode, usageError } from "./exit-codes.js";
import { type Streams, Terminal } from "./output/terminal.js";
import { isolateTasks } from "./tasks/isolated-tasks.js";
import { loadTasksModule, type TasksModule } from "./tasks/tasks-module.js";

/** The flags that every command takes. */
export interface GlobalFlags {
  store?: string;
  tasks?: string;
  home?: string;
  mode?: string;
}

/** How a command wants its queue opened. */
interface OpenOptions {
  /** Whether a missing store is created. Default: false, so that a mistyped path leaves nothing behind. */
  create?: boolean;
  /** Overrides a `migrate: false` of the tasks module or the URL. */
  migrate?: true;
  /** Where the tasks' handlers run, if this command runs them. `fork` is a new process for each job. */
  handlers?: "here" | "thread" | "process" | "fork";
  pollInterval?: number | undefined;
  onError?: (error: unknown) => void;
  /** The retention to use when there is no tasks module to give one. */
  retention?: QueueOptions["retention"];
}

/**
 * One run of the command: its global flags, the resources that it has opened, and its exit code.
 */
export class Invocation {
  readonly streams: Streams;
  readonly terminal: Terminal;
  /** The working directory before `--home` changed it. */
  readonly originalCwd = process.cwd();
  /** The store's URL without credentials, for messages. Set by `openQueue`. */
  storeName = "";
  #exitCode: number = EXIT.ok;
  #flags: GlobalFlags = {};
  #module: Promise<TasksModule> | undefined;
  readonly #closers: Array<() => Promise<unknown>> = [];

  constructor(streams: Streams) {
    this.streams = streams;
    this.terminal = new Terminal(streams);
  }

  /**
   * Applies the global flags, with environment variables as their defaults. An empty variable
   * counts as unset.
   */
  applyGlobalFlags(flags: GlobalFlags): void {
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

  /** The token that protects the dashboard or metrics that this command serves. */
  get token(): string | undefined {
    return this.streams.env.JOBWARDEN_TOKEN || undefined;
  }

  /** Loads the tasks module, once. Throws if none was named. */
  loadModule(): Promise<TasksModule> {
    const { tasks } = this.#flags;
    if (tasks === undefined) {
      throw usageError("This command runs jobs: name their module with --tasks or JOBWARDEN_TASKS");
    }
    this.#module ??= loadTasksModule(resolve(tasks));
    return this.#module;
  }

  /** The store that the flags, the tasks module or the default name. */
  async findStore(): Promise<NonNullable<QueueOptions["store"]>> {
    if (this.#flags.store !== undefined) return this.#flags.store;
    const module = this.hasModule ? await this.loadModule() : undefined;
    return module?.queueOptions.store ?? "sqlite:jobwarden.db";
  }

  /** Opens the queue, which stays open until the command ends. */
  async openQueue({
    create = false,
    migrate,
    handlers,
    pollInterval,
    onError,
    retention,
  }: OpenOptions = {}): Promise<Queue> {
    const module = handlers || this.hasModule ? await this.loadModule() : undefined;
    const moduleOptions = module?.queueOptions;
    const store = await this.findStore();
    if (typeof store === "string" && store.startsWith("memory:") && !(handlers && create)) {
      throw usageError("A memory: store ends with this command. Give a SQLite file or a server");
    }
    this.storeName =
      typeof store === "string"
        ? store.replace(/\/\/.*@/s, "//").replace(/\?.*/s, "")
        : "the module's store";
    const report = (error: unknown) => {
      if (onError) onError(error);
      else this.terminal.printError(error);
      return moduleOptions?.onError?.(error);
    };
    const options = {
      ...(module
        ? { ...moduleOptions, ...(await this.#prepareTasks(module, handlers, report)) }
        : { retention }),
      ...(migrate && { migrate }),
      ...(pollInterval && { pollInterval }),
      store,
      onError: report,
    } as QueueOptions;
    const queue = await createQueue({ ...options, create: false }).catch(async (error) => {
      if (!create || !hasCode(error, "NOT_FOUND")) throw error;
      const created = await createQueue({ ...options, create: true });
      this.terminal.printNotice(`Created the store ${this.storeName}`);
      return created;
    });
    this.#closers.push(() => queue.close({ grace: 0 }));
    return queue;
  }

  /** Sets the exit code, unless an earlier failure has set it. */
  setExitCode(code: number): void {
    this.#exitCode ||= code;
  }

  /**
   * Prints an error and sets the exit code for it. Only a bug in jobwarden is printed with its
   * stack.
   */
  fail(error: unknown, exitCode = toExitCode(error)): void {
    const isBug = exitCode === EXIT.internal && !(error instanceof JobwardenError);
    this.terminal.printError(error, (isBug && (error as Error)?.stack) || undefined);
    this.setExitCode(exitCode);
  }

  /** Closes everything that was opened, in reverse order, and returns the exit code. */
  async end(): Promise<number> {
    for (const close of this.#closers.reverse()) await close().catch((error) => this.fail(error));
    return this.#exitCode;
  }

  async #prepareTasks(
    module: TasksModule,
    mode: OpenOptions["handlers"],
    onError: (error: unknown) => unknown,
  ) {
    if (mode === undefined) return { tasks: module.tasks };
    if (mode === "here") {
      const { app, cleanUp } = await module.start();
      this.#closers.push(cleanUp);
      return { tasks: module.tasks, app };
    }
    const { tasks, prepare, stop } = isolateTasks(
      module,
      mode === "fork" ? { mode: "process", maxJobs: 1, onError } : { mode, onError },
    );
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
