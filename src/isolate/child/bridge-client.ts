import { cloneError } from "../channel/protocol.js";
import type { ParentChannel } from "./parent-channel.js";

/** Sends handlers' bridge requests to the parent, and matches each reply to its request. */
export class BridgeClient {
  readonly #parent: ParentChannel;
  readonly #pending = new Map<number, Record<"resolve" | "reject", (answer: unknown) => void>>();
  #lastRequestId = 0;

  constructor(parent: ParentChannel) {
    this.#parent = parent;
  }

  request(sequence: number, method: string, args: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const requestId = ++this.#lastRequestId;
      try {
        this.#parent.send(["bridge", sequence, requestId, method, args]);
        this.#pending.set(requestId, { resolve, reject });
      } catch (error) {
        reject(cloneError(`An argument of ${method}`, error));
      }
    });
  }

  settle(requestId: number, how: "resolve" | "reject", answer: unknown): void {
    this.#pending.get(requestId)?.[how](answer);
    this.#pending.delete(requestId);
  }
}
