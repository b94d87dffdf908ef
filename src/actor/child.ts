import {
  callback,
  type Duration,
  detached,
  duration,
  endsWithin,
  exited,
  formatDuration,
  ignore,
  invalid,
  JobwardenError,
  oneOf,
  readOptions,
  startTimer,
  text,
  type Undo,
} from "../base/index.js";
import { Actor, type Self, type SpawnOptions, spawnChecks } from "./actor.js";
import { Caller, type CallerFailure, runAs } from "./caller.js";
import { isOrderly } from "./process.js";
import { type Service, ServiceProcess } from "./service.js";
import type { TreeNode } from "./tree.js";

interface CommonSpec {
  /** Names the child within its supervisor. */
  id: string;
  /** When to restart it: always (`"permanent"`, the default), after a crash (`"transient"`), or never. */
  restart?: "permanent" | "transient" | "temporary" | undefined;
  /** How long it may take to stop before it is killed. Default: 5 seconds; no limit for a supervisor. */
  shutdown?: Duration | undefined;
}

interface ActorSpec extends CommonSpec, SpawnOptions {
  /** The body of an actor, as for `spawn`. */
  run(self: Self): unknown;
  /** Holds back later children until it calls `self.ready()`: `true`, or the time allowed. Default: false. */
  awaitReady?: boolean | Duration | undefined;
}

interface ServiceSpec extends CommonSpec {
  /** Creates a pool, supervisor or other service, anew at every restart. */
  start(): Service | PromiseLike<Service>;
}

/** A supervisor's child, as data: an actor (`run`) or a service (`start`). */
export type ChildSpec = ActorSpec | ServiceSpec;

const commonChecks = {
  id: text,
  restart: oneOf(["permanent", "transient", "temporary"]),
  shutdown: duration,
};
const serviceChecks = { ...commonChecks, start: callback<ServiceSpec["start"]> };
const actorChecks = {
  ...commonChecks,
  ...spawnChecks,
  run: callback<ActorSpec["run"]>,
  awaitReady: (value: unknown, name: string) => {
    if (typeof value !== "boolean") return duration(value, name);
    return value ? Number.POSITIVE_INFINITY : undefined;
  },
};

function readSpec(spec: ChildSpec) {
  const isService = typeof spec === "object" && spec !== null && "start" in spec;
  const checks = (isService ? serviceChecks : actorChecks) as typeof actorChecks &
    typeof serviceChecks;
  const read = readOptions("child", spec, checks);
  if (!read.run && !read.start) throw invalid("child", "given a run or a start function", spec);
  return { ...read, id: text(read.id, "child: id") };
}

/** The caller of a service's `start`, through which what that has begun learns of being given up on. */
class Starter extends Caller {
  jobFailed(): void {}

  override end(failure: CallerFailure | undefined): void {
    if (!this.hasEnded) super.end(failure);
  }
}

/** One place in a supervisor: starts and stops whichever process fills it. */
export class Child {
  readonly #spec: ReturnType<typeof readSpec>;
  readonly #onExit: (child: Child, reason: unknown) => void;
  #unwatch: Undo = ignore;
  #abandonStart: () => void = ignore;
  #abandonStop: () => void = ignore;
  #isKilled = false;
  process: Actor | ServiceProcess | undefined;
  state: "starting" | "running" | "exited" | "restarting" | "stopped" = "stopped";
  restarts = 0;
  /** Restarts since it last stayed up for a whole window: the `attempt` for a backoff. */
  streak = 0;
  startedAt = 0;
  /** The latest group restart that it is part of. An earlier one must leave it alone. */
  group: readonly Child[] | undefined;

  constructor(spec: ChildSpec, onExit: (child: Child, reason: unknown) => void) {
    this.#spec = readSpec(spec);
    this.#onExit = onExit;
  }

  get id(): string {
    return this.#spec.id;
  }

  get isTemporary(): boolean {
    return this.#spec.restart === "temporary";
  }

  restartsAfter(reason: unknown): boolean {
    return this.#spec.restart === "transient" ? !isOrderly(reason) : !this.isTemporary;
  }

  /** Resolves once the child has started. If it rejects, `stop` clears away what there is. */
  async start(): Promise<void> {
    this.state = "starting";
    this.startedAt = performance.now();
    const { start, awaitReady } = this.#spec;
    const process = await new Promise<Actor | ServiceProcess>((resolve, reject) => {
      const starter = new Starter();
      this.#abandonStart = () => {
        const reason = new JobwardenError("STOPPED", `Child "${this.id}" was not started`);
        reject(reason);
        starter.end({ reason });
      };
      if (start) this.#startService(start, starter).then(resolve, reject);
      else if (awaitReady === undefined) resolve(this.#spawn());
      else this.#untilReady(this.#spawn(), awaitReady, resolve, reject);
    });
    this.#unwatch();
    this.state = "running";
    this.#unwatch = process.onDown(() => {
      this.process = undefined;
      this.state = "stopped";
      this.#onExit(this, process.exitReason);
    });
  }

  /** Makes a `start` in progress give up. */
  abandonStart(): void {
    this.#abandonStart();
  }

  /** Asks the child to end, and kills it when its shutdown time is up. */
  async stop(): Promise<void> {
    const { process } = this;
    this.#unwatch();
    this.state = "stopped";
    if (process instanceof Actor) {
      process.exit("shutdown");
      const unwound = new Promise<void>((resolve) => {
        this.#abandonStop = resolve;
        void process.unwound.then(resolve);
      });
      if (!this.#isKilled) await endsWithin(this.#spec.shutdown ?? 5000, unwound);
      process.kill();
    } else if (process) await this.#stopService(process);
    this.process = undefined;
  }

  /** Ends it for good. No `stop`, in progress or to come, waits for its body any longer. */
  kill(): void {
    this.#isKilled = true;
    this.#unwatch();
    this.abandonStart();
    this.#abandonStop();
    this.process?.kill();
  }

  tree(): TreeNode {
    const kind = this.#spec.run ? "actor" : "service";
    const node = this.process instanceof ServiceProcess ? this.process.tree() : undefined;
    return {
      id: this.id,
      kind: node?.kind ?? kind,
      state: node?.state ?? this.state,
      counts: { ...node?.counts, ...(this.restarts > 0 && { restarts: this.restarts }) },
      children: node?.children ?? [],
    };
  }

  #spawn(): Actor {
    const { run = ignore } = this.#spec;
    const refuseService = (result: unknown) => {
      if (!(result instanceof ServiceProcess)) return result;
      result.kill();
      throw invalid(`Child "${this.id}": run`, "an actor's body (use start for a service)", result);
    };
    const body = (self: Self) => {
      const result = run(self);
      return result instanceof Promise ? result.then(refuseService) : refuseService(result);
    };
    const actor = detached(() => new Actor(body, this.#spec));
    this.process = actor;
    // Listening from the first moment keeps an early crash from being printed as unheard.
    this.#unwatch = actor.onDown(() => {});
    return actor;
  }

  #untilReady(
    actor: Actor,
    allowed: number,
    resolve: (actor: Actor) => void,
    reject: (error: unknown) => void,
  ): void {
    this.#unwatch();
    actor.onReady = () => resolve(actor);
    const stopTimer = startTimer(allowed, () => {
      const message = `Child "${this.id}" was not ready after ${formatDuration(allowed)}`;
      reject(new JobwardenError("AWAIT_TIMEOUT", message));
    });
    const unwatch = actor.onDown((reason) =>
      reject(reason instanceof Error ? reason : exited(`Child "${this.id}"`, reason)),
    );
    this.#unwatch = () => {
      stopTimer();
      unwatch();
    };
  }

  async #startService(start: ServiceSpec["start"], starter: Starter): Promise<ServiceProcess> {
    let service: unknown;
    try {
      service = await detached(() => runAs(starter, start));
    } finally {
      starter.end(undefined);
    }
    if (!(service instanceof ServiceProcess)) {
      throw invalid(`Child "${this.id}": the result of start`, "a pool or other service", service);
    }
    service.markOwned();
    // A start that was given up on can still deliver, and nobody else would stop what it made.
    if (this.#isKilled) service.kill();
    else if (starter.failure) void this.#stopService(service);
    else this.process = service;
    return service;
  }

  #stopService(service: ServiceProcess): Promise<void> {
    return service.stop({ grace: this.#spec.shutdown ?? service.defaultShutdown });
  }
}
