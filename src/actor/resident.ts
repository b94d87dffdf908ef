import { printError } from "../base/index.js";
import { isOrderly, Process } from "./process.js";
import { register, unregister } from "./registry.js";

/** A long-lived process: it holds its name from its start until it exits, once and for good. */
export abstract class Resident extends Process {
  readonly name: string | undefined;
  isDown = false;
  exitReason: unknown;

  constructor(name: string | undefined) {
    super();
    this.name = name;
    if (name !== undefined) register(name, this);
  }

  get isAlive(): boolean {
    return !this.isDown;
  }

  /** Exits for good. A crash that no link or monitor hears of is printed. */
  protected terminate(reason: unknown, isCrash = false): void {
    if (this.isDown) return;
    this.isDown = true;
    this.exitReason = reason;
    unregister(this);
    if (!this.signalDown() && isCrash && !isOrderly(reason)) {
      printError(`${this.label} crashed`, reason);
    }
  }
}
