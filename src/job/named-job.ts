import { randomUUID } from "node:crypto";
import {
  decideRestart,
  RestartIntensity,
  type RestartOptions,
  register,
  restartChecks,
  unregister,
} from "../actor/index.js";
import { callback, ignore, readOptions, reportTo, text } from "../base/index.js";
import type { Job } from "./job.js";
import { JobActor } from "./job-actor.js";

/** Options of `createJob`. */
export interface CreateJobOptions extends RestartOptions {
  /** What `whereis` finds it by. Default: a unique name that cannot be guessed. */
  name?: string | undefined;
  /** Gets a failure that nobody looked at. Default: printed to stderr. */
  onError?: ((error: unknown, job: Job) => unknown) | undefined;
}

const createJobChecks = {
  ...restartChecks,
  name: text,
  onError: callback<NonNullable<CreateJobOptions["onError"]>>,
};

/** A job that someone else finishes. It keeps its name and its outcome until it is shut down. */
class NamedJob<T, Payload> extends JobActor<T, Payload> {
  #name: string | undefined;
  readonly #intensity: RestartIntensity;
  readonly #onError: CreateJobOptions["onError"];
  #isShutDown = false;
  #crashes = 0;

  constructor(payload: Payload, options: CreateJobOptions | undefined) {
    super(payload);
    const read = readOptions("createJob", options, createJobChecks);
    this.#name = read.name;
    this.#intensity = new RestartIntensity(read);
    this.#onError = read.onError;
    if (read.name !== undefined) register(read.name, this);
  }

  /**
   * A default name is generated on first use. Until then nobody can look the job up, so the
   * registry need not retain it.
   */
  override get name(): string {
    if (this.#name === undefined) {
      this.#name = `job-${randomUUID()}`;
      if (!this.#isShutDown) register(this.#name, this);
    }
    return this.#name;
  }

  override get label(): string {
    return this.#name === undefined ? `Job ${this.id}` : super.label;
  }

  override get isAlive(): boolean {
    return !this.#isShutDown;
  }

  override shutdown(): void {
    this.#unregister();
    super.shutdown();
  }

  protected ended(): void {}

  /** The payload and the waiters are all the state there is, so a restart has nothing to rebuild. */
  protected crashed(reason: unknown): void {
    const attempt = ++this.#crashes;
    const crash = { label: this.label, reason, attempt, onBackoffError: ignore };
    const decision = decideRestart({ intensity: this.#intensity }, crash);
    if ("error" in decision) {
      this.#unregister();
      this.fail(decision.error);
    } else this.emit({ type: "retrying", attempt, error: reason, delay: decision.delay });
  }

  report(what: string, error: unknown): void {
    reportTo(this.#onError, what, error, this as Job);
  }

  #unregister(): void {
    this.#isShutDown = true;
    if (this.#name !== undefined) unregister(this);
  }
}

/**
 * Creates a job that some other code will `finish` or `fail`. It stays registered, also after it
 * ends, until `shutdown`, `awaitAndShutdown` or the end of an `await using` block.
 *
 * @example
 * ```ts
 * import { createJob } from "jobwarden";
 *
 * const approval = createJob<string>({ order: 7 });
 * setTimeout(() => approval.finish("approved"), 10);
 * console.log(await approval.awaitAndShutdown({ timeout: "5s" }));
 * ```
 */
export function createJob<T = unknown, Payload = unknown>(
  payload?: Payload,
  options?: CreateJobOptions,
): Job<T, Payload> & { readonly name: string } {
  return new NamedJob(payload as Payload, options);
}
