import type { Blocker } from "../../actor/index.js";
import type { CallScope, Element } from "../element.js";
import type { StageError } from "../stage-error.js";

/** Receives the elements that leave a step: the next step's buffer or, after the last step, the execution. */
export interface Downstream {
  /**
   * How many more elements it wants. This is the backpressure: nothing is sent unless it is positive,
   * except the value of a read that began while it was.
   */
  readonly demand: number;
  receive(element: Element): void;
}

/** Holds the elements of one execution at one step. */
export interface StepBuffer extends Downstream {
  readonly size: number;
  /** How many elements it may hold, not counting `overflow`. */
  readonly capacity: number;
  /** How many it holds beyond its capacity, which it took in to get past items that wait for a busy key. */
  readonly overflow: number;
  readonly elements: Element[];
  /** For deadlock checks: the running handlers. */
  blockers(): Blocker[];
  /** Sends ready elements downstream while there is demand. `isUpstreamDone`: no more will arrive here. */
  sendReady(isUpstreamDone: boolean): void;
}

/** What a buffer needs of its execution. */
export interface BufferOwner {
  /** The async context of the batches. */
  readonly scope: CallScope;
  /** Schedules a call of `sendReady` on every buffer. */
  wake(): void;
  /** The execution does not end between this call and its `userCodeEnded`. */
  userCodeStarted(): void;
  userCodeEnded(): void;
  /** An element has failed and will not be retried. It stays in its buffer until it is dropped. */
  elementFailed(element: Element, error: StageError): void;
  /** Passes an error that nobody else will receive to the pipeline's `onError`. */
  report(what: string, error: unknown): void;
}
