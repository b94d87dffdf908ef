import type { Transferable } from "node:worker_threads";
import type { ToChild, ToParent } from "../channel/protocol.js";

/** A runner's end of its channel to the parent. */
export interface ParentChannel {
  listen(listener: (message: ToChild) => void): void;
  /** Throws if the message cannot be cloned. */
  send(message: ToParent, transfers?: readonly Transferable[]): void;
  /** Claims a call in order to run it. Returns false if the parent has recalled or cancelled it. */
  claim(sequence: number): boolean;
  /**
   * Calls `start` once the parent is certain to learn that the call started, even if the runner
   * then crashes.
   */
  reportStarted(sequence: number, start: () => void): void;
  /** Calls `then` once earlier output to stdout and stderr can no longer be lost. */
  afterOutputFlushed(then: () => void): void;
  /** Ends the runner after its outgoing messages have been sent. */
  exit(code: number): void;
}
