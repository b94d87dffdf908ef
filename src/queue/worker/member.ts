import { randomBytes } from "node:crypto";
import {
  type Blocker,
  type ChildSpec,
  ServiceProcess,
  type Supervisor,
  supervise,
} from "../../actor/index.js";
import {
  errorMessage,
  exponential,
  formatDuration,
  guarded,
  hasCode,
  holdProcess,
  ignore,
  JobwardenError,
  now,
  releaseProcess,
  startTimer,
  suggest,
  type Undo,
} from "../../base/index.js";
import { abandonedError, StopReport } from "../../job/index.js";
import type { ClaimableTask, Exchanged, Report } from "../../store/index.js";
import { Alarm } from "../alarm.js";
import { enqueueOptionsOf } from "../dropped-defaults.js";
import { bounded } from "../names.js";
import type { Parts } from "../parts.js";
import type { Task } from "../tasks.js";
import { BUILT_IN_COMMANDS } from "./commands.js";
import { Ledger, type Wanted } from "./ledger.js";
import type { WorkerSettings } from "./options.js";
import { Presence, type Present } from "./presence.js";
import type { Run, RunOwner } from "./run.js";
import type { InternalStatus } from "./status.js";
import type { WaitGraph } from "./wait-graph.js";
import { WaitWatcher, type Watched } from "./wait-watcher.js";

/** One of a worker's loops. It runs until its signal aborts, and is restarted if it throws. */
export type Loop = (signal: AbortSignal) => Promise<unknown>;

/** Past its deadline, a worker gives the store this long to take back its jobs. */
const LAST_WRITES = 1000;

/** Keeps a store whose `nextDue` is too early from causing a hot loop. */
const SHORTEST_PAUSE = 2;

const restartPause = exponential(20, 2000);

/** A task as a claim names it. */
export function claimable(
  { name, concurrency, rate, maxLosses = 5 }: Task,
  most: number,
): ClaimableTask {
  const limit = concurrency === undefined ? null : bounded(concurrency);
  return {
    name,
    most: bounded(most),
    concurrency: limit,
    rate: rate ?? null,
    maxLosses: bounded(maxLosses),
  };
}

/** A registered worker: a supervisor of the loops that keep it so, and the way it leaves. */
export abstract class Member extends ServiceProcess implements RunOwner, Present, Watched {
  protected readonly kind = "Worker";
  readonly parts: Parts;
  readonly settings: WorkerSettings;
  readonly ledger: Ledger;
  readonly returnsOutcomes: boolean = false;
  /** Resolves once it has left the store, or given up on that. */
  left: Promise<void> = Promise.resolve();
  protected readonly alarm = new Alarm();
  protected readonly presence: Presence = new Presence(this);
  /** Runs whose handlers have not returned. */
  protected readonly seated = new Set<Run>();
  /** Seated runs that have waited for other stored jobs, and may still do. */
  readonly #hasWaited = new Set<Run>();
  readonly #watcher: WaitWatcher;
  readonly #id = randomBytes(8).toString("hex");
  readonly #undos: Undo[] = [];
  readonly #stopReport = new StopReport(this.label, (what, error) => this.complain(what, error));
  #loops: Supervisor | undefined;
  #exchange: { since: number } | { error: unknown } | undefined;
  #onChange: () => void = ignore;
  #onDeadline: () => void = ignore;

  constructor(parts: Parts, settings: WorkerSettings) {
    super(settings.name);
    this.parts = parts;
    this.settings = settings;
    this.ledger = new Ledger(this, settings.tasks);
    this.#watcher = new WaitWatcher(parts.backend, this);
  }

  /** What to claim with the next exchange, if anything. */
  protected abstract wanted(): Wanted | null;
  /** The answer to an exchange that asked for `wanted`. */
  protected abstract took(claimed: Run[], answer: Exchanged, wanted: Wanted | null): void;
  protected abstract moreLoops(): Record<string, Loop>;
  protected abstract resizeBy(command: "jobs" | "spare", count: number): void;
  abstract blocked(run: Run): void;
  abstract unblocks(run: Run, resume: () => void, urgent: boolean): void;

  /** Its id in the store, which is unique across processes. */
  override get id(): string {
    return this.#id;
  }

  get abandonAfter(): number {
    return this.settings.abandonAfter;
  }

  get waitingRuns(): Run[] {
    return [...this.#hasWaited].filter(
      ({ phase, waits }) => phase === "running" && !waits?.isEmpty,
    );
  }

  get isStalled(): boolean {
    return false;
  }

  /** Why its claim loop is not working, if it is not. */
  get problem(): string | undefined {
    const exchange = this.#exchange;
    if (exchange && "error" in exchange)
      return `${this.label} cannot claim or record jobs: ${errorMessage(exchange.error)}`;
    const took = now() - (exchange?.since ?? Number.POSITIVE_INFINITY);
    return took > this.settings.missingAfter
      ? `${this.label} has waited ${formatDuration(took)} for the store`
      : undefined;
  }

  async start(): Promise<this> {
    const { backend } = this.parts;
    try {
      await backend.retrying(() => this.presence.beat());
      this.#listen();
      this.#loops = await this.#startLoops();
      if (this.isStopping)
        throw new JobwardenError("STOPPED", `${this.label} was stopped while it started`);
    } catch (error) {
      this.#loops?.kill();
      for (const undo of this.#undos) undo();
      void this.shutDown(0);
      throw error;
    }
    return this;
  }

  summary(): object {
    const { name, queues, tasks } = this.settings;
    const { totals, gauge } = this.ledger;
    const names = tasks.map((task) => task.name);
    return {
      ...(name && { name }),
      queues,
      tasks: names,
      ...totals,
      jobsPerSecond: gauge.perSecond,
    };
  }

  internalStatus(): InternalStatus {
    return {
      enqueueOptions: enqueueOptionsOf(this.settings.tasks),
      waiters: this.#watcher.waiters,
    };
  }

  publish(): void {
    this.presence.heartbeatAlarm.ring();
  }

  async lendTo(_graph: WaitGraph): Promise<void> {}

  waitBegan(run: Run): void {
    this.#hasWaited.add(run);
    this.#watcher.wake();
  }

  report(run: Run, report: Report): void {
    this.ledger.add(run, report);
    this.alarm.ring();
  }

  override blockers(): Blocker[] {
    return Array.from(this.seated, (run) => run.attempt);
  }

  abandoned({ id, attempt }: Run): void {
    if (this.isStopping) this.#stopReport.addAbandoned();
    else
      this.complain(
        "A handler was abandoned",
        abandonedError(`Job ${id}`, attempt.failure?.reason),
      );
  }

  released(run: Run): void {
    this.seated.delete(run);
    if (run.waits) this.#hasWaited.delete(run);
    this.#onChange();
  }

  registered(): void {
    this.alarm.ring();
  }

  complain(what: string, error: unknown): void {
    this.parts.backend.report(what, error, this.settings.onError);
  }

  obey(command: string, args: unknown[]): void {
    // The last is the latest claim: the handler of an aborted attempt may still be running beside it.
    const runOf = (id: unknown) =>
      [...this.seated, ...this.ledger.runs].findLast((run) => run.job.id === id);
    const work = () => {
      if (command === "jobs" || command === "spare")
        return this.resizeBy(command, args[0] as number);
      if (command === "stop") {
        return runOf(args[0])?.fail(
          new JobwardenError("EXITED", `Job ${args[0]} was stopped by a command`),
        );
      }
      if (command === "kill") {
        const run = runOf(args[1]);
        if (!run || run.sendSignal(args[0] as NodeJS.Signals)) return;
        throw new JobwardenError("INVALID", `Job ${run.id} has no process of its own to signal`);
      }
      const { commands = new Map() } = this.settings;
      if (commands.has(command)) return commands.get(command)(...args);
      const hint = suggest(command, [...BUILT_IN_COMMANDS.keys(), ...commands.keys()]);
      throw new JobwardenError("INVALID", `${this.label} has no command "${command}". ${hint}`);
    };
    guarded(work, (error) => this.complain(`The command "${command}" failed`, error));
  }

  protected loopFailed(id: string, error: unknown): void {
    this.complain(`The ${id} loop of ${this.label} failed, and will be restarted`, error);
  }

  protected drain(): void {
    this.left = this.#leave();
  }

  protected abort(): void {
    const stopped = new JobwardenError("STOPPED", `${this.label} has stopped`);
    for (const run of this.ledger.runs) run.interrupt(stopped);
    // A deadline is firm: handlers get a moment to heed their signals, and no more.
    startTimer(0, () => {
      for (const { attempt } of this.seated) attempt.abandon();
    });
    this.#onDeadline();
  }

  protected describe() {
    return { counts: { running: this.seated.size }, children: this.#loops?.tree().children ?? [] };
  }

  #listen(): void {
    const { backend } = this.parts;
    this.#undos.push(
      backend.onHint((hint) => {
        if (hint === "ready") this.alarm.ring();
        if (hint === "inbox") this.presence.inboxAlarm.ring();
      }),
    );
    for (const host of new Set(this.settings.tasks.flatMap((task) => task.host ?? []))) {
      for (const type of ["spawn", "reap"] as const) {
        this.#undos.push(
          host.on(type, (event) => backend.events.emit({ ...event, worker: this.id })),
        );
      }
    }
  }

  async #startLoops(): Promise<Supervisor> {
    const loops: Record<string, Loop> = {
      heartbeat: (signal) => this.presence.heartbeats(signal),
      commands: (signal) => this.presence.commands(signal),
      claim: (signal) => this.#exchanges(signal),
      waits: (signal) => this.#watcher.watch(signal),
      ...this.moreLoops(),
    };
    const children = Object.entries(loops).map(
      ([id, loop]): ChildSpec => ({
        id,
        shutdown: 0,
        run: ({ signal }) =>
          loop(signal).catch((error) => {
            if (!signal.aborted) throw error;
          }),
      }),
    );
    const supervisor = await supervise(children, {
      maxRestarts: Number.POSITIVE_INFINITY,
      backoff: (attempt) => Math.min(restartPause(attempt), this.settings.heartbeatInterval),
      // The loops are killed wherever they are when the worker stops, which loses nothing.
      onError: (error, id) =>
        (this.isStopping && hasCode(error, "STOPPED")) || this.loopFailed(id, error),
    });
    (supervisor as Supervisor & ServiceProcess).markOwned();
    return supervisor;
  }

  async #exchanges(signal: AbortSignal): Promise<never> {
    const { pollInterval } = this.parts.backend.settings;
    let more = false;
    for (let pause = 0; ; ) {
      await this.alarm.sleep(pause, signal);
      const wanted = this.wanted();
      pause = pollInterval;
      if (!wanted && !more && !this.ledger.hasReports) {
        this.#exchange = undefined;
        continue;
      }
      const { answer, claimed } = await this.exchange(wanted);
      this.took(claimed, answer, wanted);
      more = answer.more;
      if (more || claimed.length > 0 || this.ledger.hasReports) pause = 0;
      else if (answer.nextDue !== null)
        pause = Math.min(pause, Math.max(answer.nextDue - answer.now, SHORTEST_PAUSE));
    }
  }

  protected async exchange(wanted: Wanted | null): ReturnType<Ledger["exchange"]> {
    this.#exchange ??= { since: now() };
    try {
      const exchanged = await this.ledger.exchange(wanted);
      this.#exchange = undefined;
      if (!exchanged.answer.registered) {
        this.presence.isForgotten = true;
        this.presence.heartbeatAlarm.ring();
      }
      return exchanged;
    } catch (error) {
      this.#exchange = { error };
      throw error;
    } finally {
      this.#onChange();
    }
  }

  async #until(condition: () => boolean): Promise<void> {
    while (!condition()) {
      await new Promise<void>((resume) => {
        this.#onChange = resume;
      });
    }
  }

  async #leave(): Promise<void> {
    const { backend } = this.parts;
    holdProcess();
    const timers: Undo[] = [];
    let giveUp: () => void = ignore;
    const gaveUp = new Promise<never>((_, reject) => {
      giveUp = () => reject(new JobwardenError("UNAVAILABLE", "The store did not answer in time"));
    });
    this.#onDeadline = () => timers.push(startTimer(LAST_WRITES, giveUp));
    const handOver = async () => {
      await this.#until(() => this.seated.size === 0);
      timers.push(startTimer(Math.max(backend.settings.retryFor, LAST_WRITES), giveUp));
      await this.#until(() => this.ledger.isSettled);
      this.#loops?.kill();
      await Promise.all([this.presence.lastBeat, backend.endings.taking]);
      // Leaving frees every lease, so it must not happen while a job that ran is unreported.
      await backend.retrying((store) => store.unregister(this.id));
    };
    await Promise.race([handOver(), gaveUp]).catch((cause) => {
      const fate = `its ${this.ledger.runs.size} jobs will be taken as lost`;
      const message = `${this.label} could not tell the store that it stopped, so ${fate}: ${errorMessage(cause)}`;
      if (this.#loops)
        this.complain(
          "A worker's stop failed",
          new JobwardenError("UNAVAILABLE", message, { cause }),
        );
    });
    this.#onDeadline = ignore;
    this.#loops?.kill();
    for (const undo of [...timers, ...this.#undos]) undo();
    for (const run of this.ledger.runs) run.onAnswer?.(false);
    this.#stopReport.send();
    releaseProcess();
    this.markStopped();
  }
}
