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
import type { Call, CallHolder } from "./call.js";
import type { Channel, ChannelOwner, Ending } from "./channel.js";
import { CLAIM_SLOTS } from "./claims.js";
import type { Settings } from "./options.js";
import { Pace } from "./pace.js";
import { isPlain } from "./plain.js";
import { openProcess } from "./process-channel.js";
import { type CallFields, type ToParent, uncloneable } from "./protocol.js";
import { relayReport, relayRequest } from "./relay.js";
import { openThread } from "./thread-channel.js";
import type { WaitingCalls } from "./waiting-calls.js";

/** One of an isolate's threads or processes. If it exits, only the call that it runs fails. */
export interface IsolateRunner extends Ref {
  /** Undefined for a thread. */
  readonly pid: number | undefined;
  /** Undefined for a process. */
  readonly threadId: number | undefined;
}

/** A runner's supervisor. */
export interface RunnerOwner {
  readonly settings: Settings;
  readonly waiting: WaitingCalls;
  /** The runner may have room, or may have given calls back. */
  changed(): void;
  loaded(took: number): void;
  /** A runner is still loading at the time that `limitLoad` set. */
  loadTookTooLong(runner: Runner): void;
  failedToLoad(error: unknown): void;
  report(what: string, error: unknown): void;
  reaped(runner: Runner, ending: Ending): void;
}

/** A call whose mere arrival kills runners, as a huge input can, is given up on after this many. */
const MAX_LOSSES = 3;

/** The actor for one thread or process. It runs one call at a time, and may hold more in line. */
export class Runner extends NamedProcess implements IsolateRunner, CallHolder, ChannelOwner {
  protected readonly kind: string;
  readonly pace = new Pace();
  /** In the order of their tickets, which is the order in which they run and are answered. */
  readonly calls = new List<Call>();
  state: "loading" | "ready" | "leaving" = "loading";
  readonly #owner: RunnerOwner;
  readonly #channel: Channel;
  #lastTicket = 0;
  #lastStarted = 0;
  #jobs = 0;
  #isCleaningUp = false;
  readonly #loadTimer = new Timer(() => this.#owner.loadTookTooLong(this), false);
  readonly #startedAt = now();
  /** Why we ended it, if we did. */
  #dismissal: { reason: unknown; isKill: boolean } | undefined;
  #crash: { error: unknown } | undefined;
  #stopKillTimer: Undo | undefined;

  constructor(owner: RunnerOwner) {
    super(undefined);
    const { mode, url, init, data } = owner.settings;
    this.kind = mode === "thread" ? "Thread" : "Process";
    this.#owner = owner;
    this.#channel = (mode === "thread" ? openThread : openProcess)(owner.settings, this);
    try {
      this.#channel.send(["setup", { url, init, data }]);
    } catch (error) {
      this.#crash = { error: uncloneable("isolate: data", error) };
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
    return `${this.kind} ${this.pid ?? this.threadId ?? this.id}`;
  }

  /** The milliseconds since it was started. */
  get loadingFor(): number {
    return now() - this.#startedAt;
  }

  /** Gives it until it is `age` old to load, unless it has less already. */
  limitLoad(age: number): void {
    if (this.state === "loading") this.#loadTimer.fireBy(this.#startedAt + age);
  }

  /** How many more calls it should be sent now. */
  room(time: number): number {
    if (this.state !== "ready") return 0;
    const { first, size } = this.calls;
    const allowed = this.#owner.settings.maxJobs - this.#jobs - size;
    if (!this.#channel.claims) return first ? 0 : 1;
    if (!first) return Math.min(allowed, this.pace.window);
    if (this.#stopKillTimer || first.goesAlone) return 0;
    const slots = first.ticket + CLAIM_SLOTS - 1 - this.#lastTicket;
    return Math.min(allowed, slots, this.pace.room(size, time));
  }

  /** Takes up to `count` waiting calls. */
  fill(count: number, time: number): void {
    const { waiting } = this.#owner;
    const batch: Call[] = [];
    if (this.calls.size === 0) this.pace.resume(time);
    for (let call = waiting.first; call && batch.length < count; call = waiting.first) {
      if (call.goesAlone && this.calls.size > 0) break;
      call.leave();
      call.holder = this;
      call.place = this.calls.push(call);
      call.ticket = ++this.#lastTicket;
      this.#channel.claims?.offer(call.ticket);
      batch.push(call);
      if (call.goesAlone) break;
    }
    if (batch.length > 0) this.#send(batch);
  }

  /** Gives back the calls that wait behind its first, unless the thread has got to them. */
  recall(): void {
    const { claims } = this.#channel;
    if (!claims || this.calls.size < 2) return;
    const behind = this.calls.toArray().slice(1);
    // From the back, so that the thread cannot skip one and start the next.
    const lastStarted = behind.findLastIndex((call) => !claims.take(call.ticket));
    for (const call of behind.slice(lastStarted + 1)) this.#owner.waiting.takeBack(call);
  }

  abortCall(call: Call, reason: unknown): void {
    this.#owner.changed();
    if (this.#channel.claims?.take(call.ticket)) return call.settle(true, reason);
    this.recall();
    // If a later call has started, this one's answer is on its way and a kill would hit the other.
    if (this.calls.toArray().at(-1) !== call) return;
    this.#channel.send(["abort", call.ticket, encodeThrown(reason)]);
    this.#killLater();
  }

  /** Ends it in good order: a running call is aborted, cleanup runs, and `killAfter` bounds both. */
  exit(reason: unknown = "normal"): void {
    if (!this.#dismiss(reason, false)) return;
    for (const call of this.calls.toArray()) {
      if (!call.transfers && this.#channel.claims?.take(call.ticket)) {
        this.#owner.waiting.takeBack(call);
      }
    }
    this.calls.toArray().at(-1)?.abort(exited(this.label, reason));
    this.#channel.send(["stop"]);
    this.#killLater();
  }

  kill(): void {
    if (!this.#dismiss("killed", true)) return;
    this.recall();
    this.#channel.kill();
  }

  tree(): TreeNode {
    const activity = this.calls.size > 0 ? "running" : "idle";
    return {
      id: String(this.pid ?? this.threadId ?? this.id),
      kind: this.kind.toLowerCase(),
      state: { loading: "starting", ready: activity, leaving: "stopping" }[this.state],
      counts: { jobs: this.#jobs },
      children: [],
    };
  }

  received(message: ToParent): void {
    const { first } = this.calls;
    // What a handler sends after it has returned belongs to no call.
    const call = first?.ticket === message[1] ? first : undefined;
    switch (message[0]) {
      case "returned":
        return this.#answer(call, false, message[2]);
      case "threw":
        return this.#threw(call, decode(message[2]));
      case "aborted":
        return this.#answer(call, true, decode(message[2]));
      case "started":
        this.#lastStarted = message[1];
        return call?.runsIn(this.#channel);
      case "note":
      case "progress":
        return relayReport(call, message);
      case "bridge":
        if (call && message[3] === "outcome" && !call.hasWaited) {
          call.hasWaited = true;
          this.#owner.changed();
        }
        return void relayRequest(call, message, this.#channel);
      case "ready":
        if (this.state === "loading") this.state = "ready";
        this.#loadTimer.stop();
        return this.#owner.loaded(this.loadingFor);
      case "cleaning":
        this.#isCleaningUp = true;
        return;
      case "crashed":
        this.#crash = { error: decode(message[1]) };
    }
  }

  closed(ending: Ending): void {
    this.#stopKillTimer?.();
    this.#loadTimer.stop();
    const wasLoading = this.state === "loading";
    this.state = "leaving";
    const error = this.#errorFor(ending, wasLoading);
    const isTaken = this.#releaseCalls(error);
    const isClean = this.#dismissal && !this.#crash;
    this.#owner.reaped(this, ending);
    if (wasLoading) this.#owner.failedToLoad(this.#crash ? this.#crash.error : error);
    else if (!isTaken && !isClean) this.#owner.report(`${this.label} crashed`, error);
    this.terminate(this.#dismissal ? this.#dismissal.reason : error);
  }

  /** Inputs that need cloning go one to a message, or two calls could come to share an object. */
  #send(calls: readonly Call[]): void {
    const plain: CallFields[] = [];
    const flush = () => {
      if (plain.length > 0) this.#channel.send(["calls", JSON.stringify(plain.splice(0))]);
    };
    for (const call of calls) {
      try {
        const fields = call.toFields();
        if (isPlain(fields[5])) plain.push(fields);
        else {
          flush();
          this.#channel.send(["call", fields], call.transfers);
        }
      } catch (error) {
        call.settle(true, uncloneable(`The input of "${call.name}"`, error));
        this.#owner.changed();
      }
    }
    flush();
  }

  #threw(call: Call | undefined, error: unknown): void {
    if (call?.throwOwn(error) === false) {
      this.#owner.report(`"${call.name}" threw after it was aborted`, error);
    }
    this.#answer(call, true, error);
  }

  #answer(call: Call | undefined, failed: boolean, result: unknown): void {
    if (!call) return;
    call.settle(failed, result);
    this.pace.answered();
    if (this.#stopKillTimer && this.state === "ready" && this.calls.size === 0) {
      this.#stopKillTimer();
      this.#stopKillTimer = undefined;
    }
    if (++this.#jobs >= this.#owner.settings.maxJobs) this.exit();
    this.#owner.changed();
  }

  #dismiss(reason: unknown, isKill: boolean): boolean {
    if (this.isDown || this.#dismissal?.isKill || (this.#dismissal && !isKill)) return false;
    this.#dismissal = { reason, isKill };
    this.state = "leaving";
    this.#owner.changed();
    return true;
  }

  #killLater(): void {
    const { killAfter } = this.#owner.settings;
    this.#stopKillTimer ??= startTimer(killAfter, () => {
      // Killing an aborted handler is routine, and its caller has been told. Cleanup has no caller.
      if (this.#isCleaningUp) {
        const message = `${this.label} was killed: its cleanup took longer than killAfter (${formatDuration(killAfter)})`;
        this.#owner.report("Work was left undone", new JobwardenError("STOPPED", message));
      }
      this.kill();
    });
  }

  #errorFor({ code, signal, error }: Ending, wasLoading: boolean): JobwardenError {
    const cause = this.#crash ? this.#crash.error : (error ?? this.#dismissal?.reason);
    const { url, maxMemoryMb } = this.#owner.settings;
    const words = [this.label, signal ? `was ended by ${signal}` : `exited with code ${code}`];
    if (wasLoading) words.push(`while it loaded ${url}`);
    if (signal === "SIGABRT" && maxMemoryMb) {
      words.push(`(as Node is when it passes its memory limit of ${maxMemoryMb} MB)`);
    }
    const message = words.join(" ") + (cause === undefined ? "" : `: ${errorMessage(cause)}`);
    const failure = new JobwardenError("EXITED", message, cause === undefined ? {} : { cause });
    return Object.assign(failure, { exitCode: code, signal });
  }

  /** Fails the call that was running and gives back the rest. Returns whether any call was given `error`. */
  #releaseCalls(error: unknown): boolean {
    const { claims } = this.#channel;
    let hasFailed = false;
    let isTaken = false;
    for (const call of this.calls.toArray()) {
      const hasStarted = claims ? !claims.take(call.ticket) : call.ticket <= this.#lastStarted;
      if (!hasStarted && !hasFailed && !this.#dismissal) call.losses++;
      if (hasStarted || call.aborted || call.transfers || call.losses >= MAX_LOSSES) {
        // An aborted call is rejected with its own reason, which says nothing of a crash.
        hasFailed = true;
        isTaken ||= !call.aborted;
        call.settle(true, error);
      } else this.#owner.waiting.takeBack(call);
    }
    return isTaken;
  }
}
