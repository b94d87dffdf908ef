import {
  type Blocker,
  type Caller,
  currentCaller,
  type FailedJob,
  Failure,
  needsRestart,
  Process,
  type Ref,
  type WaitOptions,
} from "../actor/index.js";
import { callback, cancelled, nextMicrotask, type Undo } from "../base/index.js";
import { mayBeAwait } from "./await/chained-promise.js";
import { followJob, waitForJob } from "./await/job-wait.js";
import { forwardToResolvers, isResolver } from "./await/resolvers.js";
import { mergeNotes, NO_NOTES } from "./context/notes.js";
import { type Remote, signalName } from "./context/remote.js";
import {
  hasEnded,
  type Job,
  type JobEvent,
  type JobState,
  type Notes,
  type Outcome,
  toEndEvent,
  toGivenError,
} from "./job.js";
import { RegisteredWorkers } from "./registered-workers.js";
import { Subscribers } from "./subscribers.js";

/** Someone waiting for a job. One watcher can serve many jobs. */
export interface Watcher {
  readonly caller: Caller | undefined;
  /**
   * True while the caller has only attached a callback, as with `job.catch(log)`, and does not
   * await the job.
   */
  readonly isPassive?: boolean;
  jobEnded(job: JobActor): void;
}

/** Fields that most jobs never use. They are allocated on first use. */
interface Extras<T> {
  progress: number;
  notes: Readonly<Notes>;
  subscribers?: Subscribers<T>;
  workers?: RegisteredWorkers;
  cancellation?: Error;
  failure?: Failure | undefined;
}

const AWAITED = 1;
const SEEN = 2;

/**
 * The job actor: a job's state, and the lists of those who are told when it changes (watchers,
 * subscribers, links and monitors). It has no mailbox or fiber: its methods are its messages. A
 * subclass decides who runs the job.
 *
 * Like every class on a job's path, it uses `private` members and not `#private` ones. Those are
 * slow until V8 has optimized their callers, which cost a seventh of a no-op job.
 */
export abstract class JobActor<T = unknown, Payload = unknown>
  extends Process
  implements Job<T, Payload>, FailedJob
{
  state: JobState = "waiting";
  readonly payload: Payload;
  /** The value, error or reason that it ended with. */
  result: unknown = undefined;
  private flags = 0;
  private watchers: Watcher | Set<Watcher> | undefined = undefined;
  private extras: Extras<T> | undefined = undefined;

  constructor(payload: Payload) {
    super();
    this.payload = payload;
  }

  /** Called when the job has ended, before anyone is told. */
  protected abstract ended(wasRunning: boolean): void;
  /** Called when the job gets an abnormal exit signal before it has ended. */
  protected abstract crashed(reason: unknown): void;
  /** Reports a failure that nobody awaited, or the error of a subscriber. */
  abstract report(what: string, error: unknown): void;

  protected get kind(): string {
    return "Job";
  }

  get name(): string | undefined {
    return undefined;
  }

  get isDown(): boolean {
    return hasEnded(this.state);
  }

  get isAlive(): boolean {
    return !this.isDown;
  }

  get isFinished(): boolean {
    return this.state === "finished";
  }

  get exitReason(): unknown {
    return this.isFinished ? "normal" : this.error;
  }

  get exitFailure(): Failure | undefined {
    return this.state === "failed" ? this.failure : undefined;
  }

  /** Meaningful once it has failed. */
  get failure(): Failure {
    this.extra.failure ??= new Failure(() => this.report(`${this.label} failed`, this.result));
    return this.extra.failure;
  }

  /** What an await of this job rejects with. */
  get error(): unknown {
    if (this.state !== "cancelled") return this.result;
    this.extra.cancellation ??= cancelled(this.result);
    return this.extra.cancellation;
  }

  get progress(): number {
    return this.extras?.progress ?? 0;
  }

  get notes(): Readonly<Notes> {
    return this.extras?.notes ?? NO_NOTES;
  }

  get startsIn(): number {
    return 0;
  }

  /** Where its attempt is running, if that is a thread or another process. */
  get remote(): Remote | undefined {
    return undefined;
  }

  get pid(): number | undefined {
    return this.remote?.pid;
  }

  get wasAwaited(): boolean {
    return (this.flags & AWAITED) !== 0;
  }

  /** Whether its end has reached anyone. */
  get wasSeen(): boolean {
    return (this.flags & SEEN) !== 0;
  }

  /** Whether the job has subscribers. Check this before building an event. */
  get hasListeners(): boolean {
    return this.extras?.subscribers !== undefined;
  }

  // biome-ignore lint/suspicious/noThenProperty: a job is meant to be awaited
  then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    if (!this.isDown && isResolver(onValue) && isResolver(onError) && !currentCaller()) {
      return forwardToResolvers(this as JobActor, onValue, onError) as Promise<A>;
    }
    return (mayBeAwait(onValue, onError) ? this.await() : this.follow()).then(onValue, onError);
  }

  catch<B = never>(onError?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<T | B> {
    return this.follow().catch(onError);
  }

  finally(onEnd?: (() => void) | null): Promise<T> {
    return this.follow().finally(onEnd);
  }

  await(options?: WaitOptions): Promise<T> {
    return waitForJob("await", this as JobActor, options) as Promise<T>;
  }

  outcome(options?: WaitOptions): Promise<Outcome<T>> {
    return waitForJob("outcome", this as JobActor, options) as Promise<Outcome<T>>;
  }

  awaitAndShutdown(options?: WaitOptions): Promise<T> {
    return this.await(options).finally(() => this.shutdown());
  }

  subscribe(listener: (event: JobEvent<T>) => unknown): Undo {
    callback(listener, "subscribe: listener");
    this.extra.subscribers ??= new Subscribers((error) =>
      this.report(`A subscriber of ${this.label} threw`, error),
    );
    if (this.isDown) nextMicrotask(() => this.notifySubscribers(toEndEvent(this.toOutcome())));
    return this.extra.subscribers.add(listener);
  }

  finish(reply: T): boolean {
    return this.end("finished", reply);
  }

  fail(...given: [error?: unknown]): boolean {
    return this.end("failed", toGivenError(this, given));
  }

  cancel(reason?: unknown): boolean {
    return this.end("cancelled", reason);
  }

  shutdown(): void {
    this.cancel("shutdown");
  }

  exit(reason: unknown = "normal"): void {
    if (!needsRestart("transient", reason)) this.shutdown();
    else if (!this.isDown) this.crashed(reason);
  }

  kill(): void {
    this.exit("killed");
  }

  /** If the crash of a linked process fails it, the two are one failure. */
  override linkedExit(from: Process, reason: unknown, failure: Failure | undefined): void {
    if (this.isDown) return;
    this.extra.failure = failure;
    super.linkedExit(from, reason, failure);
    if (this.state !== "failed") this.extra.failure = undefined;
  }

  sendSignal(signal: NodeJS.Signals): boolean {
    signalName(signal, "sendSignal: signal");
    return this.remote?.sendSignal(signal) ?? false;
  }

  registerWorker(worker: Ref | AbortController): void {
    this.extra.workers ??= new RegisteredWorkers((error) => this.fail(error));
    this.extra.workers.add(worker);
    if (this.isDown) this.extra.workers.stopAll();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.shutdown();
  }

  /** For loggers, which would otherwise walk into its pool. */
  toJSON(): object {
    return { id: this.id, name: this.name, state: this.state };
  }

  setProgress(percent: number): void {
    this.extra.progress = percent;
    if (this.hasListeners) this.emit({ type: "progress", percent });
  }

  addNotes(fields: Notes): void {
    this.extra.notes = mergeNotes(this.notes, fields);
    if (this.hasListeners) this.emit({ type: "note", notes: this.notes });
  }

  emit(event: JobEvent<T>): void {
    this.notifySubscribers(event);
  }

  markAwaited(): void {
    this.flags |= AWAITED;
  }

  markSeen(): void {
    this.flags |= SEEN;
    this.exitFailure?.markSeen();
  }

  /** For deadlock checks: the running handlers that must return before the job can end. */
  blockers(): Blocker[] {
    return [];
  }

  toOutcome(): Outcome<T> {
    if (this.state === "finished") return { status: "finished", value: this.result as T };
    if (this.state === "failed") return { status: "failed", error: this.result };
    return { status: "cancelled", reason: this.result };
  }

  /** Throws `DEADLOCK` if it cannot start while `waiter` waits for it. */
  refuseDeadlock(_waiter: Caller): void {}

  /** Tells `watcher` when the job ends, at once if it has. Throws if the wait could never end. */
  watch(watcher: Watcher): void {
    if (watcher.caller && !watcher.isPassive) this.refuseDeadlock(watcher.caller);
    this.markAwaited();
    const known = this.watchers;
    if (this.isDown) this.notifyWatcher(watcher);
    else if (known instanceof Set) known.add(watcher);
    else this.watchers = known ? new Set([known, watcher]) : watcher;
  }

  unwatch(watcher: Watcher): void {
    if (this.watchers === watcher) this.watchers = undefined;
    else if (this.watchers instanceof Set) this.watchers.delete(watcher);
  }

  /** A watcher whose caller has not failed. */
  get liveWatcher(): Watcher | undefined {
    return this.liveWatchers[0];
  }

  /** A live watcher that is really awaiting the job. */
  get awaiter(): Watcher | undefined {
    return this.liveWatchers.find(({ isPassive }) => !isPassive);
  }

  private get liveWatchers(): Watcher[] {
    const known = this.watchers;
    const watchers = known instanceof Set ? [...known] : known ? [known] : [];
    return watchers.filter(({ caller }) => !caller?.failure);
  }

  private follow(): Promise<T> {
    return followJob(this as JobActor) as Promise<T>;
  }

  private get extra(): Extras<T> {
    this.extras ??= { progress: 0, notes: NO_NOTES };
    return this.extras;
  }

  private end(state: Outcome<T>["status"], result: unknown): boolean {
    if (this.isDown) return false;
    const wasRunning = this.state === "running";
    this.state = state;
    this.result = result;
    const watchers = this.watchers;
    this.watchers = undefined;
    this.ended(wasRunning);
    if (watchers instanceof Set) for (const watcher of watchers) this.notifyWatcher(watcher);
    else if (watchers) this.notifyWatcher(watchers);
    this.extras?.workers?.stopAll();
    if (this.hasListeners) this.emit(toEndEvent(this.toOutcome()));
    // Links and monitors count as having seen the job's end. Its `Failure` is tracked separately,
    // and is seen only when it reaches a user.
    if (this.signalDown()) this.flags |= SEEN;
    this.exitFailure?.reportUnlessSeen();
    return true;
  }

  private notifyWatcher(watcher: Watcher): void {
    // An awaiter that has crashed or been aborted cannot be counted on to do anything about a failure.
    if (!watcher.caller?.failure) this.markSeen();
    else if (this.state === "failed") watcher.caller.expectError(this.result);
    watcher.jobEnded(this as JobActor);
  }

  private notifySubscribers(event: JobEvent<T>): void {
    const subscribers = this.extras?.subscribers;
    if (!subscribers || subscribers.isEmpty) return;
    const isEnd = event.type === this.state;
    if (isEnd) this.markSeen();
    subscribers.notify(event, isEnd);
  }
}
