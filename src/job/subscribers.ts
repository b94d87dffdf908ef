import { guarded, type Report, type Undo } from "../base/index.js";
import type { JobEvent } from "./job.js";

/** The subscriber list of one job. */
export class Subscribers<T> {
  /** Each is wrapped, so that one function can subscribe twice. */
  readonly #entries = new Set<{ listener: (event: JobEvent<T>) => unknown }>();
  readonly #onListenerError: Report;

  constructor(onListenerError: Report) {
    this.#onListenerError = onListenerError;
  }

  get isEmpty(): boolean {
    return this.#entries.size === 0;
  }

  add(listener: (event: JobEvent<T>) => unknown): Undo {
    const entry = { listener };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  /** Calls every listener. After the job's last event, each is unsubscribed. */
  notify(event: JobEvent<T>, isLast: boolean): void {
    for (const entry of [...this.#entries]) {
      // An earlier listener may have unsubscribed this one, or ended the job.
      if (!this.#entries.has(entry)) continue;
      if (isLast) this.#entries.delete(entry);
      guarded(() => entry.listener(event), this.#onListenerError);
    }
  }
}
