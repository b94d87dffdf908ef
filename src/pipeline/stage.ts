import { callback, now, readOptions } from "../base/index.js";
import { type Handler, MAX_HELD_BACK } from "../job/index.js";
import { EmbeddedPool, type PoolStats } from "../pool/index.js";
import { type PipelineOptions, stageChecks } from "./options.js";

/** How many items a buffer holds unless it is told otherwise. */
export const DEFAULT_BUFFER = 16;

/** One stage's items now, and its totals. */
export interface StageStats extends Omit<PoolStats, "size" | "paused"> {
  name: string;
  concurrency: number;
  /** Done here, and held until the next stage has room or an earlier item has gone ahead. */
  blocked: number;
  /** The time during which some item was waiting for its first attempt here. */
  backlogMs: number;
}

/** The part of a stage that all runs and pushes share: its pool and its figures. */
export class Stage {
  readonly kind: "stage" | "filter" | "split";
  readonly name: string;
  readonly pool: EmbeddedPool;
  readonly concurrency: number;
  /** How many items of one flow it may hold. */
  readonly capacity: number;
  readonly hasKey: boolean;
  /** Called when a slot may have become idle, for the pushed items that wait to get past a busy key. */
  onSlotChange: (() => void) | undefined;
  readonly #hasOwnBuffer: boolean;
  #backlogMs = 0;
  #backlogSince = 0;
  #unstarted = 0;

  constructor(
    kind: Stage["kind"],
    name: string,
    handler: unknown,
    options: unknown,
    onError: PipelineOptions["onError"],
  ) {
    const where = `${kind} "${name}"`;
    const run = callback<Handler<unknown>>(handler, `${where}: handler`);
    const { concurrency = 1, buffer, ...read } = readOptions(where, options, stageChecks);
    const { attempts, backoff, timeout, key, ...limits } = read;
    this.kind = kind;
    this.name = name;
    this.concurrency = concurrency;
    this.capacity = concurrency + (buffer ?? Math.max(concurrency, DEFAULT_BUFFER));
    this.hasKey = key !== undefined;
    this.#hasOwnBuffer = buffer !== undefined;
    this.pool = new EmbeddedPool(
      { name, label: `Stage "${name}"` },
      { ...limits, size: concurrency, ...(onError && { onError }) },
      run,
      { attempts, backoff, timeout, key },
    );
  }

  /** Whether an item with a free key would get a slot. */
  get hasIdleSlot(): boolean {
    const { slots, backlog } = this.pool.scheduler;
    return slots.free > 0 && !backlog.first;
  }

  /**
   * How many pushed items it may take beyond its buffer, to get past those that wait for their key. The
   * first stage's are in memory anyway. A later stage's are results, which a `buffer` is there to bound.
   */
  mostOverflow(isFirst: boolean): number {
    if (!this.hasKey) return 0;
    if (isFirst) return Number.POSITIVE_INFINITY;
    return this.#hasOwnBuffer ? 0 : MAX_HELD_BACK;
  }

  itemWaits(): void {
    if (this.#unstarted++ === 0) this.#backlogSince = now();
  }

  itemStopsWaiting(): void {
    if (--this.#unstarted === 0) this.#backlogMs += now() - this.#backlogSince;
  }

  stats(blocked: number): StageStats {
    const { size, paused: _, ...counts } = this.pool.stats();
    const ongoing = this.#unstarted > 0 ? now() - this.#backlogSince : 0;
    const backlogMs = this.#backlogMs + ongoing;
    return { name: this.name, concurrency: size, ...counts, blocked, backlogMs };
  }
}
