import { type Checked, callback, JobwardenError, now, readOptions } from "../../base/index.js";
import { type Handler, MAX_HELD_BACK, type Middleware } from "../../job/index.js";
import { EmbeddedPool } from "../../pool/index.js";
import type { StageStats } from "../api.js";
import { type pipelineChecks, stageChecks } from "../options.js";

/** The smallest default for a stage's `buffer` option. */
export const DEFAULT_BUFFER = 16;

/** A `stage`, `filter` or `split` step. It holds what all executions share: the pool and the statistics. */
export class Stage {
  readonly kind: "stage" | "filter" | "split";
  readonly name: string;
  readonly pool: EmbeddedPool;
  readonly concurrency: number;
  /** How many elements each execution's buffer at this stage may hold. */
  readonly capacity: number;
  readonly hasKey: boolean;
  /** Called when `hasIdleSlot` may have changed. Set by the one buffer that may overflow, if there is one. */
  onSlotChange: (() => void) | undefined = undefined;
  private readonly hasBufferOption: boolean;
  private backlogMs = 0;
  private backlogSince = 0;
  /** How many elements are waiting for their first attempt, in all executions. */
  private backlogged = 0;

  constructor(
    kind: Stage["kind"],
    name: string,
    handler: unknown,
    options: unknown,
    { onError, middleware = [] }: Checked<typeof pipelineChecks>,
  ) {
    const where = `${kind} "${name}"`;
    const run = callback<Handler<unknown>>(handler, `${where}: handler`);
    const { concurrency = 1, buffer, ...read } = readOptions(where, options, stageChecks);
    // These four limit the stage's pool. Any other option applies to each of its jobs.
    const { rate, keyRate, keyConcurrency, abandonAfter, ...jobOptions } = read;
    const { key } = jobOptions;
    if (keyRate && !key) throw new JobwardenError("INVALID", `${where}: keyRate needs a key`);
    const addStageName: Middleware = (_, ctx, next) => next({ ...ctx, stage: name });
    this.kind = kind;
    this.name = name;
    this.concurrency = concurrency;
    this.capacity = concurrency + (buffer ?? Math.max(concurrency, DEFAULT_BUFFER));
    this.hasKey = key !== undefined;
    this.hasBufferOption = buffer !== undefined;
    this.pool = new EmbeddedPool(
      { name, label: `Stage "${name}"` },
      {
        ...read,
        size: concurrency,
        ...(onError && { onError }),
        ...(middleware.length > 0 && { middleware: [addStageName, ...middleware] }),
      },
      run,
      jobOptions,
    );
  }

  /** Whether an item with a free key would get a slot. */
  get hasIdleSlot(): boolean {
    const { slots, backlog } = this.pool.scheduler;
    return slots.free > 0 && !backlog.first;
  }

  /**
   * How many pushed items the stage may take beyond its capacity, to get past those that wait for a busy
   * key. The first stage has no limit, because its items are in memory anyway. A later stage's items are
   * the results of earlier stages, so a `buffer` option, which is meant to bound those, is respected.
   */
  maxOverflow(isFirst: boolean): number {
    if (!this.hasKey) return 0;
    if (isFirst) return Number.POSITIVE_INFINITY;
    return this.hasBufferOption ? 0 : MAX_HELD_BACK;
  }

  /** Counts an element that waits for its first attempt. `backlogMs` grows while there is any. */
  addBacklogged(): void {
    if (this.backlogged++ === 0) this.backlogSince = now();
  }

  removeBacklogged(): void {
    if (--this.backlogged === 0) this.backlogMs += now() - this.backlogSince;
  }

  stats(blocked: number): StageStats {
    const { size, paused: _, ...counts } = this.pool.stats();
    const ongoing = this.backlogged > 0 ? now() - this.backlogSince : 0;
    const backlogMs = this.backlogMs + ongoing;
    return { name: this.name, concurrency: size, ...counts, blocked, backlogMs };
  }
}
