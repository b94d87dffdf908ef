import type { Attempt } from "./attempt.js";
import type { Notes } from "./job.js";
import { percent } from "./notes.js";
import type { Bridge } from "./remote.js";

/** What a handler is told about the attempt that it runs in. Its members can be destructured. */
export interface Context {
  /** The job's id, the same for every attempt. */
  readonly id: string;
  /** Which attempt this is, from 1. */
  readonly attempt: number;
  /** Aborts when the attempt is cancelled, times out, fails or loses its worker. */
  readonly signal: AbortSignal;
  /** Merges fields into the job's notes; null or undefined removes one. */
  readonly note: (fields: Notes) => void;
  /** Reports how far the job has come, from 0 to 100. */
  readonly progress: (percent: number) => void;
}

/** A job's work. It returns a value, a promise or an Effect. */
export type Handler<Input, Returned = unknown> = (input: Input, ctx: Context) => Returned;

/** The job, as its context sees it. */
export interface ContextSubject {
  readonly id: string;
  /** Set for a stored job, whose context can do more. */
  readonly bridge?: Bridge | undefined;
  addNotes(fields: Notes): void;
  setProgress(percent: number): void;
}

/** A `Context` made of getters, so that a handler pays only for what it reads. */
export class AttemptContext implements Context {
  readonly #attempt: Attempt;
  readonly #subject: ContextSubject;

  constructor(attempt: Attempt, subject: ContextSubject) {
    this.#attempt = attempt;
    this.#subject = subject;
  }

  /** The attempt behind a context, for our own handlers: adopting is far cheaper than a signal. */
  static attemptOf(ctx: unknown): Attempt | undefined {
    return ctx instanceof AttemptContext ? ctx.#attempt : undefined;
  }

  /** The job behind a context. */
  static subjectOf(ctx: unknown): ContextSubject | undefined {
    return ctx instanceof AttemptContext ? ctx.#subject : undefined;
  }

  get id(): string {
    return this.#subject.id;
  }

  get attempt(): number {
    return this.#attempt.number;
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  get note(): (fields: Notes) => void {
    return (fields) => {
      if (!this.#attempt.hasEnded) this.#subject.addNotes(fields);
    };
  }

  get progress(): (percent: number) => void {
    return (value) => {
      percent(value, "progress");
      if (!this.#attempt.hasEnded) this.#subject.setProgress(value);
    };
  }
}
