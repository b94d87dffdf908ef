import { ignore, NativePromise, trampoline, type Undo } from "../base/index.js";
import type { Failure } from "./failure.js";

/** Anything that can be named, linked to and monitored: an actor, job, worker, pool or supervisor. */
export interface Ref {
  /** Unique in this process. */
  readonly id: string;
  /** What `whereis` finds it by. */
  readonly name: string | undefined;
  /** False once it has exited. */
  readonly isAlive: boolean;
  /** Resolves with the exit reason: `"normal"`, `"shutdown"`, `"killed"` or an error. Never rejects. */
  readonly exited: Promise<unknown>;
  /** Asks it to exit. The reason defaults to `"normal"`. */
  exit(reason?: unknown): void;
  /** Ends it at once with the reason `"killed"`. This cannot be trapped. */
  kill(): void;
}

/** Whether an exit reason is `"normal"` or `"shutdown"`. Any other is a crash. */
export function isNormalExit(reason: unknown): boolean {
  return reason === "normal" || reason === "shutdown";
}

interface Connections {
  readonly links: Set<Process>;
  readonly monitors: Set<(reason: unknown) => void>;
  exited?: Promise<unknown>;
}

let lastSerial = 0;

/** Identity, links and monitors: the part of an actor that needs no mailbox and no fiber. */
export abstract class Process implements Ref {
  private serial = 0;
  private connections: Connections | undefined = undefined;

  abstract readonly name: string | undefined;
  abstract readonly isAlive: boolean;
  /** Whether its exit signals have gone out. */
  abstract readonly isDown: boolean;
  /** Meaningful once it `isDown`. */
  abstract readonly exitReason: unknown;
  /**
   * Once it `isDown`: the crash that caused its exit, if any. Code that passes it on to a user
   * marks it as seen.
   */
  abstract readonly exitFailure: Failure | undefined;
  /** What it is, in a message: `"Job"`. */
  protected abstract readonly kind: string;

  abstract exit(reason?: unknown): void;
  abstract kill(): void;

  /** The object that users hold. It differs from `this` only in an adapter. */
  get ref(): Ref {
    return this;
  }

  get id(): string {
    this.serial ||= ++lastSerial;
    return String(this.serial);
  }

  /** How a message refers to it: `Job 7` or `Pool "mail"`. */
  get label(): string {
    return `${this.kind} ${this.name === undefined ? this.id : `"${this.name}"`}`;
  }

  get exited(): Promise<unknown> {
    const readReason = () => {
      this.exitFailure?.markSeen();
      return this.exitReason;
    };
    if (this.isDown) return NativePromise.resolve(readReason());
    const connections = this.ensureConnections();
    connections.exited ??= new NativePromise((resolve) => this.onDown(() => resolve(readReason())));
    return connections.exited;
  }

  /** Calls `monitor` when it goes down, or at once with `"noproc"` if it already has. */
  onDown(monitor: (reason: unknown) => void): Undo {
    if (this.isDown) {
      monitor("noproc");
      return ignore;
    }
    const { monitors } = this.ensureConnections();
    monitors.add(monitor);
    return () => void monitors.delete(monitor);
  }

  protected get hasLinks(): boolean {
    return (this.connections?.links.size ?? 0) > 0;
  }

  /** Returns false, having done nothing, if `other` is already down. */
  protected addLink(other: Process): boolean {
    if (other === this || this.isDown) return true;
    if (other.isDown) return false;
    this.ensureConnections().links.add(other);
    other.ensureConnections().links.add(this);
    return true;
  }

  protected removeLink(other: Process): void {
    this.connections?.links.delete(other);
    other.connections?.links.delete(this);
  }

  /** Called when a linked process has exited. `failure` is set if that one crashed. */
  linkedExit(_from: Process, reason: unknown, _failure: Failure | undefined): void {
    if (reason !== "normal") this.exit(reason);
  }

  /** Tells links and monitors that it `isDown`. Returns whether there was anyone to tell. */
  protected signalDown(): boolean {
    const connections = this.connections;
    if (!connections) return false;
    this.connections = undefined;
    const { exitReason, exitFailure } = this;
    const hasListeners = connections.links.size + connections.monitors.size > 0;
    for (const other of connections.links) other.connections?.links.delete(this);
    trampoline(() => {
      for (const other of connections.links) other.linkedExit(this, exitReason, exitFailure);
      for (const monitor of connections.monitors) monitor(exitReason);
    });
    return hasListeners;
  }

  private ensureConnections(): Connections {
    this.connections ??= { links: new Set(), monitors: new Set() };
    return this.connections;
  }

  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return `[${this.label}]`;
  }
}
