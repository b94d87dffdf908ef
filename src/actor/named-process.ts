import { printError, type Undo } from "../base/index.js";
import { Failure } from "./failure.js";
import { isNormalExit, Process } from "./process.js";
import { register, unregister } from "./registry.js";

/**
 * A long-lived process that can have a name. The name is registered from its start until it exits.
 */
export abstract class NamedProcess extends Process {
  readonly name: string | undefined;
  isDown = false;
  exitReason: unknown;
  private cause: { reason: unknown; failure: Failure; release: Undo } | undefined = undefined;

  constructor(name: string | undefined) {
    super();
    this.name = name;
    if (name !== undefined) register(name, this);
  }

  get isAlive(): boolean {
    return !this.isDown;
  }

  get exitFailure(): Failure | undefined {
    const { cause } = this;
    return cause && Object.is(cause.reason, this.exitReason) ? cause.failure : undefined;
  }

  override linkedExit(from: Process, reason: unknown, failure: Failure | undefined): void {
    if (failure) this.setExitFailure(reason, failure);
    super.linkedExit(from, reason, failure);
  }

  /**
   * Records why it is about to exit: another process's `failure`, or else a new crash. The failure
   * travels with the exit signals, and a new crash that reaches nobody is printed.
   */
  protected setExitFailure(
    reason: unknown,
    failure = new Failure(() => printError(`${this.label} crashed`, reason)),
  ): void {
    if (this.isDown || this.cause || isNormalExit(reason)) return;
    this.cause = { reason, failure, release: failure.hold() };
  }

  /** Exits: frees the name, and signals links and monitors. */
  protected terminate(reason: unknown): void {
    if (this.isDown) return;
    this.isDown = true;
    this.exitReason = reason;
    unregister(this);
    this.signalDown();
    this.cause?.release();
  }
}
