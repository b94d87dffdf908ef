import { randomUUID } from "node:crypto";
import { exponential, ignore, now, sleep } from "../../base/index.js";
import type { Inserted, Insertion } from "../../store/index.js";
import type { StoreClient } from "../client/store-client.js";
import { ITEM_WEIGHT, WriteBatcher } from "../client/write-batcher.js";

const resendPause = exponential(10, 250);

/** Whether the store declined an insertion because it would have had to wait for an open transaction. */
export function isBusy(answer: Inserted): boolean {
  return "refused" in answer && answer.refused === "busy";
}

function weigh({ jobs }: Insertion): number {
  let weight = 0;
  for (const { input } of jobs) weight += ITEM_WEIGHT + (input?.length ?? 0);
  return weight;
}

/** The unique names and keys of an insertion. Insertions that share one must be written in order. */
function listNames({ jobs }: Insertion): string[] {
  return jobs.flatMap(({ unique, key }) => [unique ?? [], key?.name ?? []].flat());
}

/**
 * Writes insertions in batches. If the store answers `busy` for one, it is deferred and sent again
 * for up to `retryFor`. It delays only the later insertions that share a unique name or a key with
 * it.
 */
export class InsertionWriter {
  readonly #client: StoreClient;
  readonly #inOrder = new WriteBatcher<Insertion, Inserted>((batch) => this.#sendInOrder(batch));
  readonly #direct = new WriteBatcher<Insertion, Inserted>((batch) => this.#send(batch));
  readonly #deferred = new Set<Promise<void>>();
  /**
   * For each unique name or key: resolves when the last deferred insertion that has it is done.
   */
  readonly #lastWithName = new Map<string, Promise<void>>();

  constructor(client: StoreClient) {
    this.#client = client;
  }

  write(insertion: Insertion): Promise<Inserted> {
    return this.#inOrder.add(insertion, weigh(insertion));
  }

  /** Resolves to the store's first answer, even if that is `busy`. */
  writeOnce(insertion: Insertion): Promise<Inserted> {
    return this.#direct.add(insertion, weigh(insertion));
  }

  /** Resolves when every write that has been asked for has its answer. */
  async drained(): Promise<void> {
    await this.#inOrder.drained;
    await Promise.all([...this.#deferred, this.#direct.drained]);
  }

  #send(batch: Insertion[]): Promise<Inserted[]> {
    const token = this.#client.isLocal ? undefined : randomUUID();
    return this.#client.retrying((store) => store.enqueue(batch, token));
  }

  async #sendInOrder(batch: Insertion[]): Promise<Array<Inserted | Promise<Inserted>>> {
    const behind = this.#findBehind(batch);
    const sending = behind.size === 0 ? batch : batch.filter((insertion) => !behind.has(insertion));
    const answers = sending.length > 0 ? await this.#send(sending) : [];
    let next = 0;
    return batch.map((insertion) => {
      const answer = behind.has(insertion) ? undefined : answers[next++];
      return answer && !isBusy(answer) ? answer : this.#defer(insertion);
    });
  }

  /** The insertions that have to wait for a deferred one. */
  #findBehind(batch: Insertion[]): Set<Insertion> {
    const behind = new Set<Insertion>();
    if (this.#lastWithName.size === 0) return behind;
    const namesBehind = new Set<string>();
    for (const insertion of batch) {
      const names = listNames(insertion);
      if (!names.some((name) => this.#lastWithName.has(name) || namesBehind.has(name))) continue;
      behind.add(insertion);
      for (const name of names) namesBehind.add(name);
    }
    return behind;
  }

  #defer(insertion: Insertion): Promise<Inserted> {
    const deadline = now() + this.#client.settings.retryFor;
    const names = listNames(insertion);
    const ahead = Promise.all(names.map((name) => this.#lastWithName.get(name)));
    const answer = ahead.then(() => this.#resend(insertion, deadline));
    const ended: Promise<void> = answer.then(ignore, ignore).then(() => {
      this.#deferred.delete(ended);
      for (const name of names) {
        if (this.#lastWithName.get(name) === ended) this.#lastWithName.delete(name);
      }
    });
    this.#deferred.add(ended);
    for (const name of names) this.#lastWithName.set(name, ended);
    return answer;
  }

  async #resend(insertion: Insertion, deadline: number): Promise<Inserted> {
    for (let attempt = 1; ; attempt++) {
      const answer = await this.writeOnce(insertion);
      if (!isBusy(answer) || now() >= deadline) return answer;
      await sleep(resendPause(attempt));
    }
  }
}
