import {
  type Backoff,
  backoff,
  backoffDelay,
  callback,
  detached,
  ignore,
  invalid,
  JobwardenError,
  nextTurn,
  oneOf,
  readOptions,
  reportTo,
  startTimer,
  suggest,
  text,
  type Undo,
} from "../base/index.js";
import { currentCaller } from "./caller.js";
import { Child, type ChildSpec } from "./child.js";
import { isOrderly, type Ref } from "./process.js";
import { RestartBudget, type RestartOptions, restartChecks } from "./restart-budget.js";
import { announceRestart } from "./restarts.js";
import { type Service, ServiceProcess } from "./service.js";

/** For each strategy, the children that restart with the one at `index`. */
const GROUPS = {
  one_for_one: (children: Child[], index: number) => children.slice(index, index + 1),
  one_for_all: (children: Child[]) => [...children],
  rest_for_one: (children: Child[], index: number) => children.slice(index),
};

/** Options of `supervise`. */
export interface SupervisorOptions extends RestartOptions {
  /** Registers the supervisor for `whereis`. Default: none. */
  name?: string | undefined;
  /** Who restarts with a child: nobody (`"one_for_one"`, the default), all, or those after it. */
  strategy?: "one_for_one" | "one_for_all" | "rest_for_one" | undefined;
  /** The wait before a restart. The restart window keeps running through it. Default: none. */
  backoff?: Backoff | undefined;
  /** Told of every child that crashes, with its id. Default: printed to stderr. */
  onError?: ((error: unknown, childId: string) => unknown) | undefined;
}

/** Starts children in order, restarts those that exit, and stops them in reverse. */
export interface Supervisor extends Service {
  /** The process that now fills a child's place, if it is running. */
  child<Found extends Ref = Ref>(id: string): Found | undefined;
  /** Adds a child after the others and starts it. If it fails to start, it is not added. */
  addChild(spec: ChildSpec): Promise<void>;
  /** Stops a child and keeps its place, unless it is temporary. */
  stopChild(id: string): Promise<void>;
  /** Stops a child if it runs, and starts it again. This spends no restart. */
  restartChild(id: string): Promise<void>;
  /** Stops a child and forgets it. */
  removeChild(id: string): Promise<void>;
}

const supervisorChecks = {
  ...restartChecks,
  name: text,
  strategy: oneOf(Object.keys(GROUPS) as Array<keyof typeof GROUPS>),
  backoff,
  onError: callback<NonNullable<SupervisorOptions["onError"]>>,
};

class SupervisorProcess extends ServiceProcess implements Supervisor {
  protected readonly kind = "Supervisor";
  override readonly defaultShutdown = Number.POSITIVE_INFINITY;
  readonly #options: SupervisorOptions;
  readonly #budget: RestartBudget;
  readonly #backoffs = new Set<Undo>();
  #children: Child[] = [];
  /** Its mailbox: each change to the children waits for the one before. */
  #lastChange: Promise<unknown> = Promise.resolve();

  constructor(options: SupervisorOptions | undefined) {
    const read = readOptions("supervise", options, supervisorChecks);
    super(read.name);
    this.#options = read;
    this.#budget = new RestartBudget(read);
  }

  boot(specs: readonly ChildSpec[]): Promise<void> {
    return this.#inTurn(async () => {
      for (const child of specs.map((spec) => this.#place(spec))) await this.#startOrClear(child);
    });
  }

  child<Found extends Ref>(id: string): Found | undefined {
    return this.#children.find((child) => child.id === id)?.process as Ref as Found | undefined;
  }

  addChild(spec: ChildSpec): Promise<void> {
    return this.#request(async () => {
      const child = this.#place(spec);
      await this.#startOrClear(child).catch((error) => {
        this.#forget(child);
        throw error;
      });
    });
  }

  stopChild(id: string): Promise<void> {
    return this.#request(() => this.#stopChild(this.#find(id)));
  }

  restartChild(id: string): Promise<void> {
    return this.#request(async () => {
      const child = this.#find(id);
      await child.stop();
      await this.#startOrClear(child);
    });
  }

  removeChild(id: string): Promise<void> {
    return this.#request(async () => {
      const child = this.#find(id);
      await child.stop();
      this.#forget(child);
    });
  }

  protected windDown(): void {
    for (const undo of this.#backoffs) undo();
    for (const child of this.#children) child.abandonStart();
    void this.#inTurn(async () => {
      for (const child of this.#children.toReversed()) await child.stop();
      this.woundDown();
    });
  }

  protected cutShort(): void {
    for (const child of this.#children.toReversed()) child.kill();
  }

  /** Whatever the reason, children get their shutdown time; only `kill` and a deadline deny it. */
  override exit(reason: unknown = "normal"): void {
    if (reason === "killed") super.exit(reason);
    else this.beginStop(reason);
  }

  protected describe() {
    return { counts: {}, children: this.#children.map((child) => child.tree()) };
  }

  #place(spec: ChildSpec): Child {
    const child = new Child(spec, (which, reason) => this.#childExited(which, reason));
    if (this.#children.some(({ id }) => id === child.id)) {
      throw new JobwardenError("CONFLICT", `${this.label} already has a child "${child.id}"`);
    }
    this.#children.push(child);
    return child;
  }

  #find(id: string): Child {
    const child = this.#children.find((candidate) => candidate.id === id);
    if (child) return child;
    const hint = suggest(
      String(id),
      this.#children.map((known) => known.id),
    );
    throw new JobwardenError("NOT_FOUND", `${this.label} has no child "${id}". ${hint}`);
  }

  #forget(child: Child): void {
    this.#children = this.#children.filter((other) => other !== child);
  }

  async #startOrClear(child: Child): Promise<void> {
    this.#refuseIfStopping();
    try {
      await child.start();
    } catch (error) {
      await child.stop();
      throw error;
    }
  }

  async #stopChild(child: Child): Promise<void> {
    await child.stop();
    if (child.isTemporary) this.#forget(child);
  }

  #childExited(child: Child, reason: unknown): void {
    if (!isOrderly(reason)) this.#report(child, reason);
    if (this.isStopping) return;
    if (child.isTemporary) this.#forget(child);
    if (!child.restartsAfter(reason)) return;
    child.state = "exited";
    void this.#inTurn(() => this.#takeDownGroup(child, reason));
  }

  async #takeDownGroup(child: Child, reason: unknown): Promise<void> {
    // Children that exit together, as linked ones do, are one group restart and count once.
    if (this.isStopping || child.state !== "exited") return;
    const spent = this.#budget.spend(`Child "${child.id}" of ${this.label}`, reason);
    if (spent) return this.beginStop(spent, true);
    const group = GROUPS[this.#options.strategy ?? "one_for_one"](
      this.#children,
      this.#children.indexOf(child),
    ).filter(({ state }) => state !== "stopped");
    for (const member of group.toReversed()) {
      await this.#stopChild(member);
      member.group = group;
      if (!member.isTemporary) member.state = "restarting";
    }
    if (!this.isStopping)
      this.#after(this.#delayFor(child, reason), () => this.#bringUp(group, reason));
  }

  async #bringUp(group: Child[], reason: unknown): Promise<void> {
    for (const child of group) {
      if (this.isStopping || child.state !== "restarting" || child.group !== group) continue;
      try {
        child.restarts++;
        announceRestart(this, child.id, reason);
        await this.#startOrClear(child);
      } catch (error) {
        if (!this.isStopping) this.#childExited(child, error);
        return;
      }
    }
  }

  #delayFor(child: Child, reason: unknown): number {
    const stayedUp = performance.now() - child.startedAt >= this.#budget.within;
    child.streak = stayedUp ? 1 : child.streak + 1;
    try {
      return backoffDelay(this.#options.backoff ?? 0, child.streak, reason);
    } catch (error) {
      this.#report(child, error);
      return 0;
    }
  }

  /** Even without a backoff the event loop gets a turn, so a crash loop cannot starve it. */
  #after(ms: number, change: () => Promise<void>): void {
    if (ms === 0) void this.#inTurn(() => new Promise<void>(nextTurn).then(change));
    else {
      const undo = startTimer(ms, () => {
        this.#backoffs.delete(undo);
        void this.#inTurn(change);
      });
      this.#backoffs.add(undo);
    }
  }

  #report(child: Child, error: unknown): void {
    const what = `Child "${child.id}" of ${this.label} crashed`;
    reportTo(this.#options.onError, what, error, child.id);
  }

  #refuseIfStopping(): void {
    if (this.isStopping) throw new JobwardenError("STOPPED", `${this.label} has stopped`);
  }

  #request(change: () => Promise<void>): Promise<void> {
    return this.#inTurn(() => {
      this.#refuseIfStopping();
      return change();
    });
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = detached(() => this.#lastChange.then(change));
    this.#lastChange = done.catch(ignore);
    return done;
  }
}

/**
 * Starts a supervisor and resolves once its children have started. If one fails to start, those
 * before it are stopped in reverse and the promise rejects with its error. So it is, with
 * `STOPPED`, if the actor, job or supervisor that called this crashes or gives up during the boot.
 */
export async function supervise(
  children: readonly ChildSpec[],
  options?: SupervisorOptions,
): Promise<Supervisor> {
  if (!Array.isArray(children)) throw invalid("supervise: children", "an array", children);
  const supervisor = new SupervisorProcess(options);
  // Until the boot is over nobody else has a handle with which to stop it.
  const adoption = currentCaller()?.adopt({
    callerEnded: (failure) => failure && supervisor.exit("shutdown"),
  });
  try {
    await supervisor.boot(children);
  } catch (error) {
    await supervisor.stop();
    throw error;
  } finally {
    adoption?.leave();
  }
  return supervisor;
}
