import { NamedProcess, type Ref, type TreeNode } from "../actor/index.js";
import {
  decode,
  encodeThrown,
  errorMessage,
  exited,
  formatDuration,
  JobwardenError,
  List,
  now,
  startTimer,
  Timer,
  type Undo,
} from "../base/index.js";
import type { Call, CallHolder } from "./calls/call.js";
import { relayBridgeRequest, relayNoteOrProgress } from "./calls/relay.js";
import { SendWindow } from "./calls/send-window.js";
import type { WaitingCalls } from "./calls/waiting-calls.js";
import { CLAIM_CAPACITY } from "./channel/call-claims.js";
import type { Channel, ChannelListener, ExitStatus } from "./channel/channel.js";
import { openProcess } from "./channel/process-channel.js";
import { type CallFields, cloneError, type ToParent } from "./channel/protocol.js";
import { isSmallJson } from "./channel/small-json.js";
import { openThread } from "./channel/thread-channel.js";
import type { ResolvedOptions } from "./options.js";

/**
 * One of an isolate's threads or processes. If it exits, only the call that it is running fails.
 */
export interface IsolateRunner extends Ref {
  /** Undefined for a thread. */
  readonly pid: number | undefined;
  /** Undefined for a process. */
  readonly threadId: number | undefined;
}

/** What a runner needs from its supervisor. */
export interface RunnerOwner {
  readonly options: ResolvedOptions;
  readonly waiting: WaitingCalls;
  /** Called when the runner may have free capacity, or may have requeued calls. */
  scheduleDispatch(): void;
  /** Called with the first of the calls that have just been sent together. */
  onCallSent(runner: Runner, call: Call): void;
  onRunnerLoaded(loadDuration: number): void;
  /** Called if the runner is still loading when its load timeout expires. */
  onLoadTimeout(runner: Runner): void;
  onLoadFailed(error: unknown): void;
  reportError(what: string, error: unknown): void;
  onRunnerExited(runner: Runner, status: ExitStatus): void;
}

/** A call fails after this many runners have died on receiving it, as a huge input can cause. */
const MAX_LOSSES = 3;

/**
 * The parent's actor for one thread or process. The runner runs one call at a time, and a thread
 * may have more queued.
 */
export class Runner extends NamedProcess implements IsolateRunner, CallHolder, ChannelListener {
  protected readonly kind: string;
  readonly window = new SendWindow();
  /**
   * The calls sent to this runner, in sequence order, which is the order in which they run and
   * complete.
   */
  readonly calls = new List<Call>();
  state: "loading" | "ready" | "stopping" = "loading";
  readonly #owner: RunnerOwner;
  readonly #channel: Channel;
  #lastSequence = 0;
  #lastStartedSequence = 0;
  #completedCalls = 0;
  #isCleaningUp = false;
  readonly #loadTimer = new Timer(() => this.#owner.onLoadTimeout(this), false);
  readonly #startedAt = now();
  /** Set if the parent asked the runner to exit, or killed it. */
  #stopRequest: { reason: unknown; isKill: boolean } | undefined;
  #crash: { error: unknown } | undefined;
  #stopKillTimer: Undo | undefined;

  constructor(owner: RunnerOwner) {
    super(undefined);
    const { mode, url, init, data } = owner.options;
    this.kind = mode === "thread" ? "Thread" : "Process";
    this.#owner = owner;
    this.#channel = (mode === "thread" ? openThread : openProcess)(owner.options, this);
    try {
      this.#channel.send(["setup", { url, init, data }]);
    } catch (error) {
      this.#crash = { error: cloneError("isolate: data", error) };
      this.#channel.kill();
    }
  }

  get pid(): number | undefined {
    return this.#channel.pid;
  }

  get threadId(): number | undefined {
    return this.#channel.threadId;
  }

  override get label(): string {
    return `${this.kind} ${this.#displayId}`;
  }

  get #displayId(): string {
    return String(this.pid ?? this.threadId ?? this.id);
  }

  /** The milliseconds since the runner was started. */
  get age(): number {
    return now() - this.#startedAt;
  }

  /**
   * Times the load out `ms` after the runner was started, unless an earlier timeout is already set.
   */
  setLoadTimeout(ms: number): void {
    if (this.state === "loading") this.#loadTimer.fireBy(this.#startedAt + ms);
  }

  /** How many more calls the runner should be sent now. */
  freeCapacity(time: number): number {
    if (this.state !== "ready") return 0;
    const { first, size } = this.calls;
    const allowed = this.#owner.options.maxJobs - this.#completedCalls - size;
    if (!this.#channel.claims) return first ? 0 : 1;
    if (!first) return Math.min(allowed, this.window.size);
    if (this.#stopKillTimer || first.isExclusive) return 0;
    const slots = first.sequence + CLAIM_CAPACITY - 1 - this.#lastSequence;
    return Math.min(allowed, slots, this.window.freeCapacity(size, time));
  }

  /** Takes up to `count` calls from the waiting list, and sends them. */
  takeWaitingCalls(count: number, time: number): void {
    const { waiting } = this.#owner;
    const batch: Call[] = [];
    if (this.calls.size === 0) this.window.resume(time);
    for (let call = waiting.first; call && batch.length < count; call = waiting.first) {
      if (call.isExclusive && this.calls.size > 0) break;
      call.moveTo(this, this.calls);
      call.sequence = ++this.#lastSequence;
      this.#channel.claims?.offer(call.sequence);
      batch.push(call);
      if (call.isExclusive) break;
    }
    const [first] = batch;
    if (!first) return;
    this.#send(batch);
    this.#owner.onCallSent(this, first);
  }

  /** Requeues the calls behind the first one, except those that the thread has already claimed. */
  recallUnstarted(): void {
    const { claims } = this.#channel;
    if (!claims || this.calls.size < 2) return;
    const queued = this.calls.toArray().slice(1);
    // Claim the last call first, so that the thread cannot skip one call and start the next.
    const lastStarted = queued.findLastIndex((call) => !claims.take(call.sequence));
    for (const call of queued.slice(lastStarted + 1)) this.#owner.waiting.requeue(call);
  }

  abortCall(call: Call, reason: unknown): void {
    this.#owner.scheduleDispatch();
    if (this.#channel.claims?.take(call.sequence)) return call.settle(true, reason);
    this.recallUnstarted();
    // If a later call has started, this call's outcome is already on its way, and a kill would hit
    // the later call.
    if (this.calls.toArray().at(-1) !== call) return;
    this.#channel.send(["abort", call.sequence, encodeThrown(reason)]);
    this.#startKillTimer();
  }

  /**
   * Stops the runner gracefully: aborts any running call and runs the cleanup listeners. Kills it
   * if that takes longer than `killAfter`.
   */
  exit(reason: unknown = "normal"): void {
    if (!this.#requestStop(reason, false)) return;
    for (const call of this.calls.toArray()) {
      if (!call.transfers && this.#channel.claims?.take(call.sequence)) {
        this.#owner.waiting.requeue(call);
      }
    }
    this.calls.toArray().at(-1)?.abort(exited(this.label, reason));
    this.#channel.send(["stop"]);
    this.#startKillTimer();
  }

  kill(): void {
    if (!this.#requestStop("killed", true)) return;
    this.recallUnstarted();
    this.#channel.kill();
  }

  tree(): TreeNode {
    const activity = this.calls.size > 0 ? "running" : "idle";
    return {
      id: this.#displayId,
      kind: this.kind.toLowerCase(),
      state: { loading: "starting", ready: activity, stopping: "stopping" }[this.state],
      counts: { jobs: this.#completedCalls },
      children: [],
    };
  }

  handleMessage(message: ToParent): void {
    const { first } = this.calls;
    // A message that a handler sends after it has returned belongs to no call.
    const call = first?.sequence === message[1] ? first : undefined;
    switch (message[0]) {
      case "returned":
        return this.#completeCall(call, false, message[2]);
      case "threw":
        return this.#handleThrow(call, decode(message[2]));
      case "aborted":
        return this.#completeCall(call, true, decode(message[2]));
      case "started":
        this.#lastStartedSequence = message[1];
        return call?.setRemote(this.#channel);
      case "note":
      case "progress":
        return relayNoteOrProgress(call, message);
      case "bridge":
        if (call && message[3] === "outcome" && !call.hasAwaitedJob) {
          call.hasAwaitedJob = true;
          this.#owner.scheduleDispatch();
        }
        return void relayBridgeRequest(call, message, this.#channel);
      case "ready":
        if (this.state === "loading") this.state = "ready";
        this.#loadTimer.stop();
        return this.#owner.onRunnerLoaded(this.age);
      case "cleaning":
        this.#isCleaningUp = true;
        return;
      case "crashed":
        this.#crash = { error: decode(message[1]) };
    }
  }

  handleClose(status: ExitStatus): void {
    this.#stopKillTimer?.();
    this.#loadTimer.stop();
    const wasLoading = this.state === "loading";
    this.state = "stopping";
    const error = this.#createExitError(status, wasLoading);
    const wasDelivered = this.#releaseCalls(error);
    const isClean = this.#stopRequest && !this.#crash;
    this.#owner.onRunnerExited(this, status);
    if (wasLoading) this.#owner.onLoadFailed(this.#crash ? this.#crash.error : error);
    else if (!wasDelivered && !isClean) this.#owner.reportError(`${this.label} crashed`, error);
    this.terminate(this.#stopRequest ? this.#stopRequest.reason : error);
  }

  /**
   * Sends small JSON inputs as one batch. Each other input gets its own message, because inputs
   * that are cloned together could end up sharing an object.
   */
  #send(calls: readonly Call[]): void {
    const batched: CallFields[] = [];
    const flush = () => {
      if (batched.length > 0) this.#channel.send(["calls", JSON.stringify(batched.splice(0))]);
    };
    for (const call of calls) {
      try {
        const fields = call.toFields();
        if (isSmallJson(fields[6])) batched.push(fields);
        else {
          flush();
          this.#channel.send(["call", fields], call.transfers);
        }
      } catch (error) {
        call.settle(true, cloneError(`The input of "${call.name}"`, error));
        this.#owner.scheduleDispatch();
      }
    }
    flush();
  }

  #handleThrow(call: Call | undefined, error: unknown): void {
    if (call?.rejectWithHandlerError(error) === false) {
      this.#owner.reportError(`"${call.name}" threw after it was aborted`, error);
    }
    this.#completeCall(call, true, error);
  }

  #completeCall(call: Call | undefined, failed: boolean, result: unknown): void {
    if (!call) return;
    call.settle(failed, result);
    this.window.recordCompletion();
    if (this.#stopKillTimer && this.state === "ready" && this.calls.size === 0) {
      this.#stopKillTimer();
      this.#stopKillTimer = undefined;
    }
    if (++this.#completedCalls >= this.#owner.options.maxJobs) this.exit();
    this.#owner.scheduleDispatch();
  }

  #requestStop(reason: unknown, isKill: boolean): boolean {
    if (this.isDown || this.#stopRequest?.isKill || (this.#stopRequest && !isKill)) return false;
    this.#stopRequest = { reason, isKill };
    this.state = "stopping";
    this.#owner.scheduleDispatch();
    return true;
  }

  #startKillTimer(): void {
    const { killAfter } = this.#owner.options;
    this.#stopKillTimer ??= startTimer(killAfter, () => {
      // Killing an aborted handler is routine, and its caller already has an error. Cleanup has no
      // caller, so killing it is reported.
      if (this.#isCleaningUp) {
        const message = `${this.label} was killed: its cleanup took longer than killAfter (${formatDuration(killAfter)})`;
        this.#owner.reportError("Work was left undone", new JobwardenError("STOPPED", message));
      }
      this.kill();
    });
  }

  #createExitError({ code, signal, error }: ExitStatus, wasLoading: boolean): JobwardenError {
    const cause = this.#crash ? this.#crash.error : (error ?? this.#stopRequest?.reason);
    const { url, maxMemoryMb } = this.#owner.options;
    const words = [this.label, signal ? `was ended by ${signal}` : `exited with code ${code}`];
    if (wasLoading) words.push(`while it loaded ${url}`);
    if (signal === "SIGABRT" && maxMemoryMb) {
      words.push(`(as Node is when it passes its memory limit of ${maxMemoryMb} MB)`);
    }
    const message = words.join(" ") + (cause === undefined ? "" : `: ${errorMessage(cause)}`);
    const failure = new JobwardenError("EXITED", message, cause === undefined ? {} : { cause });
    return Object.assign(failure, { exitCode: code, signal });
  }

  /**
   * After the runner's exit, fails the call that was running and requeues the rest. Returns whether
   * any caller received `error`.
   */
  #releaseCalls(error: unknown): boolean {
    const { claims } = this.#channel;
    let hasFailed = false;
    let wasDelivered = false;
    for (const call of this.calls.toArray()) {
      const hasStarted = claims
        ? !claims.take(call.sequence)
        : call.sequence <= this.#lastStartedSequence;
      if (!hasStarted && !hasFailed && !this.#stopRequest) call.losses++;
      if (hasStarted || call.aborted || call.transfers || call.losses >= MAX_LOSSES) {
        // An aborted call is rejected with its abort reason, so its caller does not learn of the
        // crash.
        hasFailed = true;
        wasDelivered ||= !call.aborted;
        call.settle(true, error);
      } else this.#owner.waiting.requeue(call);
    }
    return wasDelivered;
  }
}
