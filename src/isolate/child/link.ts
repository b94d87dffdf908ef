import type { Transferable } from "node:worker_threads";
import type { ToChild, ToParent } from "../protocol.js";

/** A runner's end of its channel to the parent. */
export interface Link {
  listen(listener: (message: ToChild) => void): void;
  /** Throws if the message cannot be cloned. */
  send(message: ToParent, transfers?: readonly Transferable[]): void;
  /** Whether a call is still this runner's to run. */
  claim(ticket: number): boolean;
  /** Calls `start` once the parent is sure to learn that the call started, even after a crash. */
  announce(ticket: number, start: () => void): void;
  /** Calls `then` once what was printed can no longer be lost. */
  afterOutput(then: () => void): void;
  /** Ends the runner once what was sent has left it. */
  exit(code: number): void;
}
