import { uncloneable } from "../protocol.js";
import type { Link } from "./link.js";

/** What handlers have asked of the parent over the bridge, and not yet been told. */
export class Requests {
  readonly #link: Link;
  readonly #open = new Map<number, Record<"resolve" | "reject", (answer: unknown) => void>>();
  #last = 0;

  constructor(link: Link) {
    this.#link = link;
  }

  ask(ticket: number, method: string, args: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const request = ++this.#last;
      try {
        this.#link.send(["bridge", ticket, request, method, args]);
        this.#open.set(request, { resolve, reject });
      } catch (error) {
        reject(uncloneable(`An argument of ${method}`, error));
      }
    });
  }

  settle(request: number, how: "resolve" | "reject", answer: unknown): void {
    this.#open.get(request)?.[how](answer);
    this.#open.delete(request);
  }
}
