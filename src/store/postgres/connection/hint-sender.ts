import { ignore, startTimer } from "../../../base/index.js";
import type { Hint } from "../../index.js";
import type { PooledClient } from "../driver.js";
import type { Connections } from "./connections.js";

/**
 * The milliseconds between two hints of the same kind: one for each job that the first was about,
 * within these bounds.
 */
const COOLDOWN = { min: 3, max: 50 };

/**
 * Sends hints with NOTIFY. A commit that notifies holds a lock on the whole cluster. So each hint
 * goes in a transaction of its own, which has nothing to flush to disk, and a burst of hints is
 * reduced to the first and the last.
 */
export class HintSender {
  readonly #connections: Connections;
  readonly #channel: string;
  /**
   * The hints that were just sent and are in their cooldown. Each has the number of jobs for which
   * it must be sent again afterwards, or 0.
   */
  readonly #coolingDown = new Map<Hint, number>();
  /**
   * False after a hint could not be sent, until one can. Meanwhile no other call carries a hint.
   */
  isWorking: boolean;

  constructor(connections: Connections, channel: string, isWorking: boolean) {
    this.#connections = connections;
    this.#channel = channel;
    this.isWorking = isWorking;
  }

  /** Sends a hint now, or when its cooldown ends. `jobs` is how many jobs it is about. */
  send(hint: Hint, jobs = 1): void {
    if (this.#coolingDown.has(hint)) this.#coolingDown.set(hint, jobs || 1);
    else void this.#notify(hint).then(() => this.#startCooldown(hint, jobs));
  }

  /**
   * Starts the cooldown and returns true if the caller may send this hint as part of its own call.
   */
  tryReserve(hint: Hint): boolean {
    if (!this.isWorking || this.#coolingDown.has(hint)) return false;
    this.#coolingDown.set(hint, 0);
    this.#startCooldown(hint, 1);
    return true;
  }

  /** Sends the hints that are waiting, before the store closes. */
  flush(): void {
    for (const [hint, pendingJobs] of this.#coolingDown) if (pendingJobs) void this.#notify(hint);
  }

  /** A hint that cannot be sent is dropped: polling finds the work. */
  #notify(hint: Hint): Promise<unknown> {
    this.#coolingDown.set(hint, 0);
    const notify = async (client: PooledClient) => {
      // Caught here, so that a server that refuses every hint does not cost a connection for each.
      await client.query("SELECT pg_notify($1, $2)", [this.#channel, hint]).then(
        () => {
          this.isWorking = true;
        },
        (error) => {
          this.isWorking = false;
          if (Object(error).severity !== "ERROR") throw error;
        },
      );
    };
    return this.#connections.use(notify).catch(ignore);
  }

  #startCooldown(hint: Hint, jobs: number): void {
    const endCooldown = () => {
      const pendingJobs = this.#coolingDown.get(hint);
      this.#coolingDown.delete(hint);
      if (pendingJobs) this.send(hint, pendingJobs);
    };
    startTimer(Math.min(Math.max(jobs, COOLDOWN.min), COOLDOWN.max), endCooldown, false);
  }
}
