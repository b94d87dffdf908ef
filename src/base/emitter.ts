import { type Channel, channel } from "node:diagnostics_channel";
import type { Undo } from "./async/timers.js";
import { type Check, callback, oneOf } from "./options/checks.js";
import { guarded, type Report } from "./report.js";

/** The member of an event union that has this `type`. */
export type EventOf<Event, Type> = Event & { type: Type };

interface Subscription<Event> {
  readonly type: string;
  readonly listener: (event: Event) => unknown;
}

/**
 * A passive listener only counts events, as the metrics do. It does not count as handling a
 * failure.
 */
const PASSIVE = Symbol.for("jobwarden.passive");

/** Marks a listener as passive. */
export function passive<Listener extends object>(listener: Listener): Listener {
  return Object.assign(listener, { [PASSIVE]: true });
}

/** Typed events whose listeners cannot disturb the emitter, mirrored on a diagnostics channel. */
export class Emitter<Event extends { type: string }> {
  readonly #listeners = new Set<Subscription<Event>>();
  readonly #channel: Channel;
  readonly #knownType: Check<string>;
  readonly #report: Report;

  constructor(channelName: string, types: readonly Event["type"][], report: Report) {
    this.#channel = channel(channelName);
    this.#knownType = oneOf(types);
    this.#report = report;
  }

  /**
   * Whether there is any listener or channel subscriber. Check this before building an event on a
   * hot path.
   */
  get hasListeners(): boolean {
    return this.#listeners.size > 0 || this.#channel.hasSubscribers;
  }

  /** Whether this type of event has a listener that is not passive. */
  hasActiveListener(type: Event["type"]): boolean {
    for (const listening of this.#listeners) {
      if (listening.type === type && !(PASSIVE in listening.listener)) return true;
    }
    return false;
  }

  on<Type extends Event["type"]>(
    type: Type,
    listener: (event: EventOf<Event, Type>) => unknown,
  ): Undo {
    const listening: Subscription<Event> = {
      type: this.#knownType(type, "on: type"),
      listener: callback(listener, "on: listener"),
    };
    this.#listeners.add(listening);
    return () => void this.#listeners.delete(listening);
  }

  emit(event: Event): void {
    if (this.#channel.hasSubscribers) this.#channel.publish(event);
    // Iterate over a copy: a listener that subscribes again would otherwise be called without end.
    for (const listening of [...this.#listeners]) {
      if (listening.type !== event.type || !this.#listeners.has(listening)) continue;
      guarded(() => listening.listener(event), this.#report);
    }
  }
}
