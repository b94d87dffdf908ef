import {
  backoff,
  callback,
  detached,
  holdProcess,
  invalid,
  isCancellation,
  JobwardenError,
  NativePromise,
  nextTurn,
  now,
  oneOf,
  readOptions,
  releaseProcess,
  reportTo,
  SerialQueue,
  startTimer,
  suggest,
  text,
  type Undo,
} from "../../base/index.js";
import { CallerLink } from "../caller/caller-link.js";
import { currentCaller } from "../caller/current-caller.js";
import type { Failure } from "../failure.js";
import { isNormalExit, type Ref } from "../process.js";
import { ServiceProcess } from "../service.js";
import { type Blocker, checkForDeadlock } from "../wait/deadlock.js";
import { waitForService } from "../wait/wait.js";
import type { Supervisor, SupervisorOptions } from "./api.js";
import { Child, type ChildOwner } from "./child.js";
import type { ChildrenOf, ChildSpec } from "./child-spec.js";
import { publishRestart } from "./restart-event.js";
import {
  decideRestart,
  type RestartDecision,
  RestartIntensity,
  restartChecks,
} from "./restart-policy.js";
import { StartCaller } from "./start-caller.js";

/** For each strategy, the children that restart with `child`. */
const GROUPS = {
  one_for_one: (child: Child) => [child],
  one_for_all: (_: Child, children: Iterable<Child>) => [...children],
  rest_for_one(child: Child, children: Iterable<Child>) {
    const all = [...children];
    return all.slice(all.indexOf(child));
  },
};

const supervisorChecks = {
  ...restartChecks,
  name: text,
  strategy: oneOf(Object.keys(GROUPS) as Array<keyof typeof GROUPS>),
  backoff,
  onError: callback<NonNullable<SupervisorOptions["onError"]>>,
};

class SupervisorProcess extends ServiceProcess implements Supervisor, ChildOwner {
  protected readonly kind = "Supervisor";
  /** No limit, since each child has its own. After an abort, the longest of the children's. */
  override defaultShutdown = Number.POSITIVE_INFINITY;
  readonly #options: SupervisorOptions;
  readonly #intensity: RestartIntensity;
  readonly #backoffs = new Set<Undo>();
  /** By id, in the order of starting. */
  readonly #children = new Map<string, Child>();
  /** Children that have been removed and whose cleanup is still running. */
  readonly #exiting = new Map<string, Child>();
  /** The child whose start or stop the change in progress is waiting for. */
  #awaited: Child | undefined;
  #lastAwaited: Child | undefined;
  /** Changes to the children take turns, as the messages in an OTP supervisor's mailbox do. */
  readonly #changes = new SerialQueue();

  constructor(options: SupervisorOptions | undefined) {
    const read = readOptions("supervise", options, supervisorChecks);
    super(read.name);
    this.#options = read;
    this.#intensity = new RestartIntensity(read);
  }

  boot(specs: readonly ChildSpec[]): Promise<void> {
    const given = [...specs];
    return this.#request("supervise", async () => {
      for (const child of given.map((spec) => this.#register(spec)))
        await this.#startOrCleanUp(child);
    });
  }

  /** The crash with which its latest start of a child failed, if there was one. */
  get startFailure(): Failure | undefined {
    return this.#lastAwaited?.startFailure;
  }

  child<Found extends Ref>(id: string): Found | undefined {
    return this.#children.get(id)?.process?.ref as Found | undefined;
  }

  addChild(spec: ChildSpec): Promise<void> {
    return this.#request("addChild", async () => {
      const child = this.#register(spec);
      try {
        const previous = this.#exiting.get(child.id);
        if (previous) await this.#stop(previous);
        await this.#startOrCleanUp(child);
      } catch (error) {
        this.#forget(child);
        throw error;
      }
    });
  }

  stopChild(id: string): Promise<void> {
    return this.#request("stopChild", () => this.#stopChild(this.#find(id)));
  }

  restartChild(id: string): Promise<void> {
    return this.#request("restartChild", async () => {
      const child = this.#find(id);
      await this.#stop(child);
      await this.#startOrCleanUp(child);
    });
  }

  removeChild(id: string): Promise<void> {
    return this.#request("removeChild", async () => {
      const child = this.#find(id);
      await this.#stop(child);
      this.#forget(child);
    });
  }

  override blockers(): Blocker[] {
    return this.#inStopOrder().flatMap((child) => child.blockers());
  }

  childExited(child: Child, reason: unknown, failure: Failure | undefined): void {
    // A crash that takes down linked children with it is one failure, and is reported once.
    if (!isNormalExit(reason) && (failure?.takeReport() ?? true))
      this.report(child, "crashed", reason);
    if (this.isStopping) return;
    if (child.isTemporary) this.#forget(child);
    if (!child.needsRestart(reason)) return;
    child.state = "exited";
    const restart = () => void this.#enqueue(() => this.#stopGroup(child, reason));
    // A group is stopped at once, so that children which crash because of this one join the same
    // restart.
    if (this.#strategy !== GROUPS.one_for_one) return restart();
    // Other changes need not wait while a lone child cleans up.
    holdProcess();
    void detached(async () => {
      await child.shutdownDone;
      restart();
      releaseProcess();
    });
  }

  report(child: Child, what: string, error: unknown): void {
    const subject = `Child "${child.id}" of ${this.label}`;
    reportTo(this.#options.onError, `${subject} ${what}`, error, child.id);
  }

  protected drain(): void {
    for (const undo of this.#backoffs) undo();
    for (const child of this.#children.values()) child.abandonStart();
    void this.#enqueue(async () => {
      for (const child of this.#inStopOrder()) await this.#stop(child);
      this.markStopped();
    });
  }

  protected abort(): void {
    const killed = this.#inStopOrder().flatMap((child) => child.kill() ?? []);
    for (const { process } of killed) this.cleanup.include(process.cleanup);
    if (killed.length === 0) return;
    this.defaultShutdown = killed.reduce(
      (longest, { timeout: allowed }) => Math.max(longest, allowed),
      0,
    );
  }

  /**
   * Whatever the reason, children get their shutdown time. Only `kill` and a deadline cut it short.
   */
  override exit(reason: unknown = "normal"): void {
    if (reason === "killed") super.exit(reason);
    else this.beginStop(reason);
  }

  protected describe() {
    return { counts: {}, children: Array.from(this.#children.values(), (child) => child.tree()) };
  }

  get #strategy(): (child: Child, children: Iterable<Child>) => Child[] {
    return GROUPS[this.#options.strategy ?? "one_for_one"];
  }

  #inStopOrder(): Child[] {
    return [...this.#children.values(), ...this.#exiting.values()].reverse();
  }

  #register(spec: ChildSpec): Child {
    const child = new Child(spec, this);
    if (this.#children.has(child.id)) {
      throw new JobwardenError("CONFLICT", `${this.label} already has a child "${child.id}"`);
    }
    this.#children.set(child.id, child);
    return child;
  }

  #find(id: string): Child {
    const child = this.#children.get(id);
    if (child) return child;
    const hint = suggest(String(id), [...this.#children.keys()]);
    throw new JobwardenError("NOT_FOUND", `${this.label} has no child "${id}". ${hint}`);
  }

  #forget(child: Child): void {
    const { id, shutdownDone } = child;
    if (this.#children.get(id) === child) this.#children.delete(id);
    if (!shutdownDone) return;
    this.#exiting.set(id, child);
    void shutdownDone.then(() => this.#exiting.get(id) === child && this.#exiting.delete(id));
  }

  async #await(child: Child, work: Promise<void>): Promise<void> {
    this.#awaited = this.#lastAwaited = child;
    checkForDeadlock();
    try {
      await work;
    } finally {
      this.#awaited = undefined;
    }
  }

  #stop(child: Child): Promise<void> {
    return this.#await(child, child.stop());
  }

  async #startOrCleanUp(child: Child): Promise<void> {
    this.#refuseIfStopping();
    try {
      await this.#await(child, child.start());
    } catch (error) {
      await this.#stop(child);
      throw error;
    }
  }

  async #stopChild(child: Child): Promise<void> {
    await this.#stop(child);
    if (child.isTemporary) this.#forget(child);
  }

  async #stopGroup(child: Child, reason: unknown): Promise<void> {
    // Children that exit together, as linked ones do, are one group restart and count once.
    if (this.isStopping || child.state !== "exited") return;
    const decision = this.#decideRestart(child, reason);
    if ("error" in decision) {
      this.setExitFailure(decision.error);
      return this.beginStop(decision.error);
    }
    const group = this.#strategy(child, this.#children.values()).filter(
      ({ state }) => state !== "stopped",
    );
    for (const member of group.toReversed()) {
      await this.#stopChild(member);
      member.group = group;
      if (!member.isTemporary) member.state = "restarting";
    }
    if (!this.isStopping) this.#enqueueAfter(decision.delay, () => this.#startGroup(group, reason));
  }

  async #startGroup(group: Child[], reason: unknown): Promise<void> {
    for (const child of group) {
      if (this.isStopping || child.state !== "restarting" || child.group !== group) continue;
      try {
        child.restarts++;
        publishRestart(this, child.id, reason);
        await this.#startOrCleanUp(child);
      } catch (error) {
        const wasGivenUp = this.isStopping && isCancellation(error) && !child.startFailure;
        if (!wasGivenUp) this.childExited(child, error, child.startFailure);
        return;
      }
    }
  }

  #decideRestart(child: Child, reason: unknown): RestartDecision {
    const stayedUp = now() - child.startedAt >= this.#intensity.within;
    child.consecutiveRestarts = stayedUp ? 1 : child.consecutiveRestarts + 1;
    return decideRestart(
      { intensity: this.#intensity, backoff: this.#options.backoff },
      {
        label: `Child "${child.id}" of ${this.label}`,
        reason,
        attempt: child.consecutiveRestarts,
        onBackoffError: (error) => this.report(child, "has a backoff that threw", error),
      },
    );
  }

  /** Even without a backoff the event loop gets a turn, so a crash loop cannot starve it. */
  #enqueueAfter(ms: number, change: () => Promise<void>): void {
    if (ms === 0) void this.#enqueue(() => new NativePromise<void>(nextTurn).then(change));
    else {
      const undo = startTimer(ms, () => {
        this.#backoffs.delete(undo);
        void this.#enqueue(change);
      });
      this.#backoffs.add(undo);
    }
  }

  #refuseIfStopping(): void {
    if (this.isStopping) throw new JobwardenError("STOPPED", `${this.label} has stopped`);
  }

  /**
   * Queues a change that a user has asked for. If the wait for it rejects with `DEADLOCK` before
   * its turn, the change is skipped.
   */
  #request(where: string, change: () => Promise<void>): Promise<void> {
    return waitForService(
      where,
      (wait) =>
        this.#enqueue(async () => {
          if (!wait.isPending) return;
          this.#refuseIfStopping();
          await change().catch((error) => {
            if (wait.isPending) throw error;
            if (this.#lastAwaited && !isCancellation(error)) {
              this.report(this.#lastAwaited, "failed to start", error);
            }
          });
        }),
      () => this.#awaited?.blockers() ?? [],
    );
  }

  #enqueue(change: () => Promise<void>): Promise<void> {
    holdProcess();
    return detached(() => this.#changes.add(change).finally(releaseProcess));
  }
}

/**
 * Starts a supervisor and resolves once its children have started. If one fails to start, those
 * before it are stopped in reverse and the promise rejects with its error. The same happens, with
 * `STOPPED`, if the actor, job or supervisor that called this crashes or gives up during the boot.
 *
 * @example
 * ```ts
 * import { createPool, supervise } from "jobwarden";
 *
 * const app = await supervise([{ id: "mail", start: () => createPool({ size: 4 }) }]);
 * console.log(app.tree());
 * await app.stop();
 * ```
 */
export async function supervise<const Specs extends readonly ChildSpec[]>(
  children: Specs,
  options?: SupervisorOptions,
): Promise<Supervisor<ChildrenOf<Specs>>> {
  if (!Array.isArray(children)) throw invalid("supervise: children", "an array", children);
  const supervisor = new SupervisorProcess(options);
  // Until the boot is over nobody else has a handle with which to stop it.
  const link = new CallerLink({ cancel: () => supervisor.exit("shutdown") });
  const booted = supervisor.boot(children);
  const caller = currentCaller();
  const starter = caller instanceof StartCaller ? caller : undefined;
  if (starter) starter.booting = supervisor;
  link.connect(caller, undefined);
  try {
    await booted;
  } catch (error) {
    if (starter) starter.bootCrash = { error, failure: supervisor.startFailure };
    await supervisor.shutDown();
    throw error;
  } finally {
    link.disconnect();
    if (starter?.booting === supervisor) starter.booting = undefined;
  }
  return supervisor as Supervisor as Supervisor<ChildrenOf<Specs>>;
}
