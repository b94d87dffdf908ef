import { isObject } from "../../base/index.js";
import type { Attempt } from "../attempt.js";
import type { Notes } from "../job.js";
import { percent } from "./notes.js";
import type { Bridge } from "./remote.js";

/** What a handler is told about the attempt that it runs in. It can be destructured, and spread into a larger one. */
export interface Context {
  /** The job's id, the same for every attempt. */
  readonly id: string;
  /** Which attempt this is, from 1. */
  readonly attempt: number;
  /** How many attempts the job may make. This is its last if `attempt` equals that. */
  readonly attempts: number;
  /** The position of the job's item in its `map`, `stream` or `Many` call on a pool, from 0. Otherwise undefined. */
  readonly index: number | undefined;
  /** The job's notes as they are now, with those of earlier attempts. */
  readonly notes: Readonly<Notes>;
  /** Aborts when the attempt is cancelled, times out, fails or loses its worker. */
  readonly signal: AbortSignal;
  /** Merges fields into the job's notes; null or undefined removes one. */
  readonly note: (fields: Notes) => void;
  /** Reports how far the job has come, from 0 to 100. */
  readonly progress: (percent: number) => void;
}

/** A job's work. It returns a value, a promise or an Effect. */
export type Handler<Input, Returned = unknown> = (input: Input, ctx: Context) => Returned;

/** One of the jobs that a call of `runMany` serves. */
export interface BatchedJob extends Pick<Context, "id" | "attempt" | "attempts" | "notes"> {
  readonly queue: string;
}

/** What only the context of a stored job tells. */
export interface StoredFields {
  readonly task: string;
  readonly queue: string;
  /** Set in a call of `runMany`. */
  readonly jobs?: readonly BatchedJob[] | undefined;
}

/** The job, as its context sees it. */
export interface ContextJob {
  readonly id: string;
  readonly index?: number | undefined;
  readonly notes: Readonly<Notes>;
  /** Set for a stored job, whose context can do more. */
  readonly stored?: StoredFields | undefined;
  /** Set with `stored`. */
  readonly bridge?: Bridge | undefined;
  /** True for a stored job whose handler is itself isolated, so that what the runner returns is stored. */
  readonly storesResult?: boolean;
  /** True while a runner's `finish` listeners run. The attempt has ended, but they can still add notes. */
  readonly isFinishing?: boolean;
  addNotes(fields: Notes): void;
  setProgress(percent: number): void;
}

/** The key under which a context, or a copy made with `{ ...ctx }`, holds its `AttemptContext`. */
const TARGET = Symbol.for("jobwarden.context");

/** Whether a value is a handler's context, of any copy of jobwarden, or was spread from one. */
export function isContext(value: unknown): value is Context {
  return isObject(value) && TARGET in value;
}

/** The names of the getters that a context inherits. */
function listGetters(context: object): Array<string | symbol> {
  const prototype = Object.getPrototypeOf(context);
  if (prototype === Object.prototype) return [];
  const own = Reflect.ownKeys(prototype).filter(
    (key) => Object.getOwnPropertyDescriptor(prototype, key)?.get,
  );
  return [...listGetters(prototype), ...own];
}

/**
 * Shows a context's getters as its own fields, so that `{ ...ctx, db }` has them all. One shared
 * handler makes that far cheaper than defining the fields on each context.
 */
const GETTERS_AS_FIELDS: ProxyHandler<AttemptContext> = {
  get: (context, key) => Reflect.get(context, key),
  ownKeys: (context) => [...new Set([...listGetters(context), ...Reflect.ownKeys(context)])],
  getOwnPropertyDescriptor(context, key) {
    const own = Reflect.getOwnPropertyDescriptor(context, key);
    if (own || !listGetters(context).includes(key)) return own;
    return { get: () => Reflect.get(context, key), enumerable: true, configurable: true };
  },
  // A frozen object may only show the fields that it really has.
  preventExtensions(context) {
    for (const key of listGetters(context)) {
      Reflect.defineProperty(context, key, { value: Reflect.get(context, key), enumerable: true });
    }
    return Reflect.preventExtensions(context);
  },
};

/** A `Context` made of getters, so that a handler pays only for what it reads. */
export class AttemptContext implements Context {
  readonly #attempt: Attempt;
  readonly #job: ContextJob;
  readonly #attempts: number;

  constructor(attempt: Attempt, job: ContextJob, attempts: number) {
    this.#attempts = attempts;
    this.#attempt = attempt;
    this.#job = job;
  }

  /**
   * The attempt of a context. Our own handlers depend on it directly, which is far cheaper than
   * listening to `ctx.signal`.
   */
  static findAttempt(ctx: unknown): Attempt | undefined {
    const original = AttemptContext.findOriginal(ctx);
    return original === undefined ? undefined : original.#attempt;
  }

  /** The job of a context. */
  static findJob(ctx: unknown): ContextJob | undefined {
    const original = AttemptContext.findOriginal(ctx);
    return original === undefined ? undefined : original.#job;
  }

  /** A context itself, or the one that it was copied from. */
  static findOriginal(ctx: unknown): AttemptContext | undefined {
    const target = isObject(ctx) && Reflect.get(ctx, TARGET);
    return target instanceof AttemptContext ? target : undefined;
  }

  /** Whether a context is as its handler got it, and not a copy whose members may have been replaced. */
  static isOriginal(ctx: unknown): boolean {
    return ctx instanceof AttemptContext;
  }

  /** The proxy that a handler gets as `ctx`. */
  expose(): this {
    return new Proxy<this>(this, GETTERS_AS_FIELDS);
  }

  get [TARGET](): this {
    return this;
  }

  get id(): string {
    return this.#job.id;
  }

  get attempt(): number {
    return this.#attempt.number;
  }

  get attempts(): number {
    return this.#attempts;
  }

  get index(): number | undefined {
    return this.#job.index;
  }

  get notes(): Readonly<Notes> {
    return this.#job.notes;
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  get note(): (fields: Notes) => void {
    return (fields) => {
      if (!this.#attempt.hasEnded || this.#job.isFinishing) this.#job.addNotes(fields);
    };
  }

  get progress(): (percent: number) => void {
    return (value) => {
      percent(value, "progress");
      if (!this.#attempt.hasEnded) this.#job.setProgress(value);
    };
  }
}
