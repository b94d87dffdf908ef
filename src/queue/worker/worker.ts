import type { Service, StopOptions } from "../../actor/index.js";
import {
  detached,
  errorMessage,
  JobwardenError,
  List,
  nextMicrotask,
  nextTurn,
  shouldYield,
  wholeNumber,
} from "../../base/index.js";
import type { HandlerHost } from "../../job/index.js";
import type { Exchanged } from "../../store/index.js";
import { Alarm } from "../alarm.js";
import { isOwnKey } from "../drafts.js";
import type { Parts } from "../parts.js";
import { tidy } from "../repair.js";
import { Capacity } from "./capacity.js";
import type { Wanted } from "./ledger.js";
import { Loans } from "./loans.js";
import { claimable, type Loop, Member } from "./member.js";
import type { WorkerSettings } from "./options.js";
import type { Run } from "./run.js";
import type { WaitGraph } from "./wait-graph.js";

/** A worker's slots now, and its totals since it started. */
export interface WorkerStats {
  concurrency: number;
  spare: number;
  running: number;
  finished: number;
  failed: number;
  /** Failed attempts that will be followed by another. */
  retried: number;
  /** Attempts that it has recorded per second, over the last five seconds. */
  jobsPerSecond: number;
}

/** Claims stored jobs and runs them. It holds the process open until it is stopped. */
export interface Worker extends Service {
  /** Its id in the store, as `queue.workers()` and `broadcast` know it. */
  readonly id: string;
  /** Changes how many jobs run at once. 0 pauses it; running jobs go on. */
  resize(concurrency: number): void;
  stats(): WorkerStats;
  /**
   * Claims no more and lets its jobs end. When `grace` is up they are aborted and can be claimed again at
   * once, with no attempt spent. `grace: 0` stops now.
   */
  stop(options?: StopOptions): Promise<void>;
}

/** The most jobs that one exchange claims. */
const MOST_CLAIMED = 1000;

/** Schedules that another process has changed are noticed within this. */
const SCHEDULE_POLL = 1000;

/** A module that has stopped loading is noticed within this. */
const LOAD_POLL = 250;

/** A worker that fills its own slots. */
export class ClaimingWorker extends Member implements Worker {
  protected readonly capacity: Capacity;
  /** Claimed, and waiting for a slot. */
  readonly #line = new List<Run>();
  readonly #loadErrors = new Map<HandlerHost | undefined, unknown>();
  #isStarting = false;
  #wasLending = false;
  /** Set while the jobs that it claims are ones that cannot wait in the line. */
  #isPrefetchSuspended = false;
  /** Whether the line may have a job, behind others, that has to start now or be given back. */
  #needsFullPass = false;
  /** Set for the rest of a pass that has given back a job that had to start now: those behind it would overtake it. */
  #givesBackRest = false;
  readonly #loans: Loans;
  /** The lender of the loan that the last claim asked for. */
  #loanAsked: number | undefined;

  constructor(parts: Parts, settings: WorkerSettings) {
    super(parts, settings);
    this.capacity = new Capacity(settings);
    this.#loans = new Loans(parts.backend, settings, this.capacity);
  }

  override get problem(): string | undefined {
    const task = this.settings.tasks.find(({ host }) => this.#loadErrors.has(host));
    if (!task) return super.problem;
    const cause = errorMessage(this.#loadErrors.get(task.host));
    return `${this.label} claims no jobs of "${task.name}", whose module does not load: ${cause}`;
  }

  override get isStalled(): boolean {
    const { capacity } = this;
    const hasRoom = this.isOpen && capacity.free > 0 && !capacity.lendsLimit;
    return !hasRoom && [...this.seated].every((run) => !capacity.isActive(run));
  }

  resize(concurrency: number): void {
    this.resizeBy("jobs", wholeNumber(0)(concurrency, "resize: concurrency"));
  }

  stats(): WorkerStats {
    const { concurrency, spare } = this.capacity;
    const { totals, gauge } = this.ledger;
    return {
      concurrency,
      spare,
      running: this.seated.size,
      ...totals,
      jobsPerSecond: gauge.perSecond,
    };
  }

  override summary(): object {
    const { concurrency, spare } = this.capacity;
    return { ...super.summary(), concurrency, spare };
  }

  blocked(run: Run): void {
    this.capacity.block(run);
    this.#startSoon();
    this.alarm.ring();
  }

  override waitBegan(run: Run): void {
    super.waitBegan(run);
    if (this.#line.size > 0) this.#startSoon();
  }

  override async lendTo(graph: WaitGraph): Promise<void> {
    await this.#loans.plan(graph);
    if (!this.#loans.isEmpty) this.alarm.ring();
  }

  unblocks(run: Run, resume: () => void, urgent: boolean): void {
    this.capacity.resume(run, resume, urgent);
  }

  override released(run: Run): void {
    this.capacity.release(run);
    super.released(run);
    if (this.#line.size > 0) this.#startSoon();
    this.alarm.ring();
  }

  protected resizeBy(command: "jobs" | "spare", count: number): void {
    this.capacity[command === "jobs" ? "concurrency" : "spare"] = count;
    this.#startSoon();
    this.alarm.ring();
    this.presence.heartbeatAlarm.ring();
  }

  /** Whether it takes jobs of the backlog. When it does not, running jobs still get their children run. */
  protected get isOpen(): boolean {
    return !this.isStopping;
  }

  protected wanted(): Wanted | null {
    const { capacity, settings } = this;
    const loan = this.#loans.isEmpty ? undefined : this.#loans.takeNext(this.waitingRuns);
    const onlyLends = loan !== undefined || this.#takeTurnToLend();
    this.#loanAsked = loan?.lender;
    const isOpen = this.isOpen && !onlyLends;
    const prefetch = this.#keepsLine && !this.#isPrefetchSuspended ? settings.prefetch : 0;
    const room = isOpen ? capacity.free + prefetch - this.#line.size : 0;
    const count = Math.max(0, Math.min(room, MOST_CLAIMED));
    const spare = isOpen ? Math.min(this.#spareRoom, MOST_CLAIMED) : 0;
    const { lenders } = capacity;
    if (count + spare + lenders.length === 0) return null;
    const held = [...this.seated, ...this.#line.toArray()];
    const tasks = settings.tasks.flatMap((task) => {
      if (task.host?.isReady === false) return [];
      const limit = settings.limits?.get(task.name);
      const active = limit
        ? held.filter((run) => run.task === task && (!onlyLends || capacity.isActive(run))).length
        : 0;
      return claimable(task, Math.max(0, (limit ?? Number.POSITIVE_INFINITY) - active));
    });
    const { queues, strictOrder, spareMinPriority: minPriority } = settings;
    const suspect = !held.some((run) => capacity.isSuspect(run));
    const wanted = { queues, strictOrder, tasks, count, spare, minPriority, suspect, lenders };
    return loan
      ? { ...wanted, count: 1, lenders: [], only: { id: loan.id, early: false } }
      : wanted;
  }

  protected took(claimed: Run[], _answer: Exchanged, _wanted: Wanted | null): void {
    if (this.#loanAsked !== undefined) this.alarm.ring();
    if (claimed.length === 0) return;
    for (const run of claimed) {
      run.job.lender ??= this.#loanAsked ?? null;
      this.#line.push(run);
    }
    if (this.settings.prefetch > 0) {
      this.#isPrefetchSuspended = claimed.some((run) => this.#mustStartNow(run));
      this.#needsFullPass ||= claimed.some((run) => !this.#canWait(run));
    }
    if (!this.#isStarting) this.#start();
  }

  protected override drain(): void {
    super.drain();
    this.#startSoon();
  }

  protected moreLoops(): Record<string, Loop> {
    const hosts = [...new Set(this.settings.tasks.flatMap((task) => task.host ?? []))];
    return {
      schedules: (signal) => this.#fireSchedules(signal),
      repair: (signal) => this.#repair(signal),
      ...Object.fromEntries(
        hosts.map((host, index) => [
          `isolate ${index + 1}`,
          (signal: AbortSignal) => this.#keepLoaded(host, signal),
        ]),
      ),
    };
  }

  /** Whether claimed jobs may wait for a slot. A job that is being waited for could be among them. */
  get #keepsLine(): boolean {
    const isPrefetching = this.settings.prefetch > 0 && this.capacity.concurrency > 0;
    return isPrefetching && this.isOpen && this.waitingRuns.length === 0;
  }

  /** Whether waiting in the line, as a job that counts as started, would break a promise. */
  #mustStartNow({ job, task }: Run): boolean {
    // A store of version 1 would count the claim against the rate although it was given back.
    if (!this.parts.backend.isVersion2) return false;
    // Its expiry and its rates were checked at the claim, and have to hold when its handler starts.
    if (job.mustStartNow || task.rate) return true;
    // If this worker were lost, a job that may run only once would fail without having run.
    if (task.maxLosses === 0) return true;
    // A job that is debounced or rerun takes new inputs until it starts.
    return (task.unique?.mode ?? "keep") !== "keep" || isOwnKey(job.key, task.name);
  }

  #canWait(run: Run): boolean {
    return run.phase === "claimed" && run.job.lender === null && !this.#mustStartNow(run);
  }

  /**
   * A claim has one limit for each task. So that a blocked job's place under it goes to the jobs that it
   * made and not to the backlog, claims for the one and for the other take turns.
   */
  #takeTurnToLend(): boolean {
    const { lendsLimit } = this.capacity;
    this.#wasLending = lendsLimit && !this.#wasLending;
    if (this.#wasLending || (lendsLimit && this.ledger.hasReports)) this.alarm.ring();
    return this.#wasLending;
  }

  /** The spare slots that no job in the line is about to take. */
  get #spareRoom(): number {
    const { freeSpare } = this.capacity;
    if (freeSpare === 0) return 0;
    const { spareMinPriority } = this.settings;
    const urgent = this.#line.toArray().filter(({ job }) => job.priority >= spareMinPriority);
    return Math.max(0, freeSpare - urgent.length);
  }

  #startSoon(): void {
    if (this.#isStarting) return;
    this.#isStarting = true;
    nextMicrotask(this.#start);
  }

  readonly #start = (): void => {
    this.#isStarting = true;
    for (let run = this.#line.first; run; run = this.#line.first) {
      if (shouldYield()) return nextTurn(this.#start);
      if (!this.#startOrGiveBack(run)) break;
      this.#line.shift();
    }
    // A job that may have a spare or a lent slot does not wait behind prefetched ones that may not.
    if (this.#needsFullPass || this.capacity.freeSpare > 0) {
      for (const run of this.#line.toArray()) {
        this.#line.shift();
        if (!this.#startOrGiveBack(run)) this.#line.push(run);
      }
    }
    this.#needsFullPass = this.#givesBackRest = this.#isStarting = false;
  };

  /** Returns false if the job is to wait in the line. */
  #startOrGiveBack(run: Run): boolean {
    if (run.phase === "claimed" && this.capacity.take(run, this.isStopping)) this.#begin(run);
    else if (this.#canWait(run) && this.#keepsLine && !this.#givesBackRest) return false;
    else {
      this.#givesBackRest ||= this.#mustStartNow(run);
      run.giveBack(new JobwardenError("STOPPED", `${this.label} has no slot for it`));
    }
    return true;
  }

  #begin(run: Run): void {
    this.seated.add(run);
    detached(() => run.start());
  }

  async #fireSchedules(signal: AbortSignal): Promise<void> {
    const alarm = new Alarm();
    const stopListening = this.parts.backend.onHint((hint) => hint === "schedules" && alarm.ring());
    try {
      for (;;)
        await alarm.sleep(Math.max(await this.parts.schedules.fire(SCHEDULE_POLL), 1), signal);
    } finally {
      stopListening();
    }
  }

  async #repair(signal: AbortSignal): Promise<never> {
    for (;;) {
      // Workers that were started together do not all prune at once.
      await new Alarm().sleep(this.settings.repairInterval * (0.5 + Math.random()), signal);
      await tidy(this.parts.backend, signal);
    }
  }

  /** No job of a module is claimed until it has loaded, so a broken one cannot burn through the backlog. */
  async #keepLoaded(host: HandlerHost, signal: AbortSignal): Promise<never> {
    for (;;) {
      if (!host.isReady) {
        await host.prepare().catch((error) => {
          this.#loadErrors.set(host, error);
          throw error;
        });
        this.alarm.ring();
      }
      this.#loadErrors.delete(host);
      await new Alarm().sleep(LOAD_POLL, signal);
    }
  }
}
