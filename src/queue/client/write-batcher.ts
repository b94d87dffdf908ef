import { afterThisTick, detached, hasCode, List } from "../../base/index.js";

interface Call<Request, Answer> {
  readonly request: Request;
  readonly weight: number;
  resolve(answer: Answer | Promise<Answer>): void;
  reject(error: unknown): void;
}

/**
 * Writes a batch and returns an answer for each request, in order. An answer that is a promise does
 * not delay the next write.
 */
type Write<Request, Answer> = (requests: Request[]) => Promise<Array<Answer | Promise<Answer>>>;

/** The largest batch, unless a single call is larger: about 1,000 small jobs, or 4 MB. */
const MAX_WEIGHT = 4_000_000;

/** The weight of one job or change, to which the length of its texts is added. */
export const ITEM_WEIGHT = 4000;

/**
 * Combines the calls of one tick, or those made during a write, into one write. It keeps their
 * order.
 */
export class WriteBatcher<Request, Answer> {
  readonly #write: Write<Request, Answer>;
  readonly #calls = new List<Call<Request, Answer>>();
  /** Resolves when nothing is left to write. */
  drained: Promise<void> | undefined;

  constructor(write: Write<Request, Answer>) {
    this.#write = write;
  }

  add(request: Request, weight: number): Promise<Answer> {
    return new Promise((resolve, reject) => {
      this.#calls.push({ request, weight, resolve, reject });
      this.drained ??= detached(() => this.#drain());
    });
  }

  async #drain(): Promise<void> {
    do {
      await new Promise<void>(afterThisTick);
      const calls: Call<Request, Answer>[] = [];
      for (let weight = 0, next = this.#calls.first; next; next = this.#calls.first) {
        weight += next.weight;
        if (calls.length > 0 && weight > MAX_WEIGHT) break;
        calls.push(next);
        this.#calls.shift();
      }
      await this.#send(calls);
    } while (this.#calls.size > 0);
    this.drained = undefined;
  }

  async #send(calls: Call<Request, Answer>[]): Promise<void> {
    try {
      const answers = await this.#write(calls.map(({ request }) => request));
      for (const [index, call] of calls.entries()) call.resolve(answers[index] as Answer);
    } catch (error) {
      if (hasCode(error, "UNAVAILABLE") || hasCode(error, "STOPPED")) {
        // The queued calls have waited through the same outage, and would each wait as long again.
        while (this.#calls.size > 0) this.#calls.shift()?.reject(error);
      } else if (calls.length > 1) {
        // One call may be at fault. Split the batch until that call is alone.
        await this.#send(calls.slice(0, calls.length >> 1));
        return this.#send(calls.slice(calls.length >> 1));
      }
      for (const call of calls) call.reject(error);
    }
  }
}
