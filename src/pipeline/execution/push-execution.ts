import { List } from "../../base/index.js";
import { RoomQueue } from "../../pool/index.js";
import { CallScope, Element } from "../element.js";
import type { ItemJob } from "../item-job.js";
import type { StageError } from "../stage-error.js";
import { Execution, type ExecutionOwner } from "./execution.js";

/**
 * The execution of pushed items, whose outputs and failures go to their item jobs. A pipeline has one
 * that all callers share, and a separate one for each item that its own handlers push.
 */
export class PushExecution extends Execution {
  readonly demand = Number.POSITIVE_INFINITY;
  /** The producers that are waiting in `room()`. */
  readonly room = new RoomQueue(() => this.#vacancies);
  /** The items that have not entered the first step. */
  readonly #inputQueue = new List<Element>();
  readonly #maxWaiting: number | undefined;
  #isClosed = false;

  constructor(
    owner: ExecutionOwner,
    settings: { isShared: boolean; maxWaiting?: number | undefined },
  ) {
    super(owner, { isOrdered: false, allowsOverflow: settings.isShared });
    this.#maxWaiting = settings.maxWaiting;
  }

  get waiting(): number {
    return this.#inputQueue.size;
  }

  override get isIdle(): boolean {
    return this.#inputQueue.size === 0 && this.isEmpty;
  }

  get isFull(): boolean {
    return this.#maxWaiting !== undefined && this.#vacancies <= 0;
  }

  /** Queues an item. Its handlers will run in the current async context. */
  add(job: ItemJob): void {
    const element = new Element(job.payload, new CallScope(this), new Map([[job, []]]));
    element.listHandle = this.#inputQueue.push(element);
    this.room.consume(1);
    this.wake();
  }

  receive(element: Element): void {
    element.finalizeBatch();
    for (const [job, path] of element.itemJobs ?? []) job.addOutput(path, element.value);
    element.drop();
  }

  elementFailed(element: Element, error: StageError): void {
    element.endItemJobs("fail", error);
  }

  /** Marks the end of the input: no more items will be added. */
  close(): void {
    this.#isClosed = true;
    this.wake();
  }

  drain(stopped: Error): void {
    this.close();
    for (const { wake } of this.room.waiters) wake(stopped);
  }

  override abort(reason: unknown): void {
    const buffered = this.buffers.flatMap((buffer) => buffer.elements);
    const elements = [...this.#inputQueue.toArray(), ...buffered];
    for (const job of elements.flatMap(({ itemJobs }) => [...(itemJobs?.keys() ?? [])])) {
      if (job.cancel(reason)) this.owner.stopReport?.addCancelled(job);
    }
    super.abort(reason);
  }

  protected get isInputDone(): boolean {
    return this.#isClosed && this.#inputQueue.size === 0;
  }

  protected feed(): void {
    const { inlet } = this;
    while (this.#inputQueue.size > 0 && inlet.demand > 0) {
      inlet.receive(this.#inputQueue.shift() as Element);
    }
    if (this.room.hasWaiters) this.room.wakeWaiters();
  }

  /** How many more items the first buffer and `maxWaiting` allow. */
  get #vacancies(): number {
    const [first] = this.buffers;
    const freeSpace = first ? Math.max(0, first.capacity - first.size) : this.demand;
    // Overflow counts as waiting. Otherwise a busy key would let producers push without limit.
    const overflow = this.buffers.reduce((sum, buffer) => sum + buffer.overflow, 0);
    return freeSpace + (this.#maxWaiting ?? 0) - this.#inputQueue.size - overflow;
  }
}
