import type { Blocker } from "../../actor/index.js";
import { nextMicrotask, nextTurn, reportTo, shouldYield } from "../../base/index.js";
import type { StopReport } from "../../job/index.js";
import { type Batching, BatchSegment } from "../steps/batch-buffer.js";
import type { PipelineOptions } from "../options.js";
import { Origin, type Parcel } from "../element.js";
import type { Stage } from "../steps/stage.js";
import type { StageError } from "../stage-error.js";
import { StageSegment } from "../steps/stage-buffer.js";

/** A pipeline, as its flows see it. */
export interface Plan {
  readonly steps: ReadonlyArray<Stage | Batching>;
  /** Whether any step is a `split`. */
  readonly splits: boolean;
  readonly onError: PipelineOptions["onError"];
  /** Set once it is stopping. */
  readonly stopReport: StopReport | undefined;
  flowEnded(flow: Flow): void;
}

/** Whatever parcels are handed to. */
export interface Receiver {
  /** How many more it wants. A read that was begun while it had room may still arrive. */
  readonly room: number;
  accept(parcel: Parcel): void;
}

/** One flow's parcels at one step. */
export interface Segment extends Receiver {
  readonly size: number;
  /** How many its buffer takes. */
  readonly capacity: number;
  /** How many it holds beyond its buffer, to get past items that wait for their key. */
  readonly overflow: number;
  readonly parcels: Parcel[];
  /** Its running handlers. */
  blockers(): Blocker[];
  /** Hands on what it can. `hasAll` says that nothing more will come to it. */
  pass(hasAll: boolean): void;
}

/**
 * One way through a pipeline: a run, or the pushed items. Flows share the stages' pools but not
 * their buffers, so a loop that has stalled holds up nobody else.
 *
 * Order is kept at every step, not restored at the end. The item that is due next is then always
 * ahead of the others, so that full buffers cannot shut it out, however many parts they split into.
 */
export abstract class Flow implements Receiver {
  readonly origin: Origin = new Origin(this);
  readonly segments: Segment[] = [];
  /** A run's `onError`, and sources that are closing. */
  readonly callbacks = new Set<Blocker>();
  hasEnded = false;
  protected readonly plan: Plan;
  /** Handlers and other code of the user's that must return before the flow can end. */
  #holds = 0;
  #hasNews = false;
  #willSweep = false;

  constructor(plan: Plan, isOrdered: boolean, mayOverflow: boolean) {
    this.plan = plan;
    let keepsOrder = isOrdered;
    for (const [position, step] of [...plan.steps.entries()].reverse()) {
      if (step.kind === "batch") this.segments.unshift(new BatchSegment(step, this, this.first));
      else {
        const mostOverflow = mayOverflow ? step.mostOverflow(position === 0) : 0;
        const settings = { position, keepsOrder, mostOverflow };
        this.segments.unshift(new StageSegment(step, this, this.first, settings));
        // A key promises order, which the stages before it must not have lost.
        keepsOrder ||= step.hasKey;
      }
    }
  }

  /** The flow itself receives what leaves the last step. */
  abstract readonly room: number;
  abstract accept(parcel: Parcel): void;
  /** A parcel has failed for good. It keeps its place until it is dropped. */
  abstract failed(parcel: Parcel, error: StageError): void;
  /** The pipeline is stopping: takes no more input, and finishes what it has. */
  abstract drain(stopped: Error): void;
  /** Whether the first step has been given all that it will get. */
  protected abstract readonly isInputOver: boolean;
  /** Gives the first step what it has room for. */
  protected abstract feed(): void;

  /** Cancels every item. */
  abort(reason: unknown): void {
    for (const segment of this.segments) {
      for (const parcel of segment.parcels) parcel.endItems("cancel", reason);
    }
    this.wake();
  }

  /** Something may be able to move. All the news of one tick shares one sweep. */
  wake(): void {
    this.#hasNews = true;
    if (this.#willSweep) return;
    this.#willSweep = true;
    nextMicrotask(this.#sweep);
  }

  hold(): void {
    this.#holds++;
  }

  release(): void {
    if (--this.#holds === 0) this.wake();
  }

  /** Keeps the flow from ending until `work` has, which must not reject. */
  waitFor(work: Promise<unknown>): void {
    this.hold();
    const callback: Blocker = {
      isCallback: true,
      returned: work.then(() => {
        this.callbacks.delete(callback);
        this.release();
      }),
    };
    this.callbacks.add(callback);
  }

  /** Its running handlers and callbacks. */
  blockers(): Blocker[] {
    return [...this.segments.flatMap((segment) => segment.blockers()), ...this.callbacks];
  }

  report(what: string, error: unknown): void {
    reportTo(this.plan.onError, what, error, undefined);
  }

  protected get first(): Receiver {
    return this.segments[0] ?? this;
  }

  /** Its input is over, its items have left and none of the user's code is running for it. */
  protected ended(): void {
    this.plan.flowEnded(this);
  }

  readonly #sweep = (): void => {
    const { segments } = this;
    while (this.#hasNews) {
      if (shouldYield()) return nextTurn(this.#sweep);
      this.#hasNews = false;
      const rearmost = this.isInputOver ? segments.findIndex(isOccupied) : -1;
      // From the last to the first, so that each step finds the room that the next has just made.
      for (let i = segments.length - 1; i >= 0; i--) segments[i]?.pass(i === rearmost);
      this.feed();
    }
    this.#willSweep = false;
    if (this.hasEnded || !this.isInputOver || this.#holds > 0 || segments.some(isOccupied)) return;
    this.hasEnded = true;
    this.ended();
  };
}

function isOccupied(segment: Segment): boolean {
  return segment.size > 0;
}
