import type { Backoff } from "../../base/index.js";
import type { Ref } from "../process.js";
import type { Service } from "../service.js";
import type { ChildSpec } from "./child-spec.js";
import type { RestartOptions } from "./restart-policy.js";

/** Options of `supervise`. */
export interface SupervisorOptions extends RestartOptions {
  /** Registers the supervisor for `whereis`. Default: none. */
  name?: string | undefined;
  /** Who restarts with a child: nobody (`"one_for_one"`, the default), all, or those after it. */
  strategy?: "one_for_one" | "one_for_all" | "rest_for_one" | undefined;
  /** The wait before a restart. The restart window keeps running through it. Default: none. */
  backoff?: Backoff | undefined;
  /** Told of each crash, and of work that a stopped actor left undone, with the child's id. Default: printed to stderr. */
  onError?: ((error: unknown, childId: string) => unknown) | undefined;
}

/**
 * Starts children in order, restarts those that exit, and stops them in reverse. `Children` has the type of
 * each child that it was started with, by id.
 */
export interface Supervisor<Children = unknown> extends Service {
  /** The process of a child, if it is running. */
  child<Id extends keyof Children & string>(id: Id): Children[Id] | undefined;
  /** The process of a child whose type is not known from the specs, such as one that was added later. */
  child<Found extends Ref = Ref>(id: string): Found | undefined;
  /** Adds a child after the others and starts it. If it fails to start, it is not added. */
  addChild(spec: ChildSpec): Promise<void>;
  /** Stops a child. It can be restarted later, unless it is temporary. */
  stopChild(id: string): Promise<void>;
  /** Stops a child if it runs, and starts it again. This spends no restart. */
  restartChild(id: string): Promise<void>;
  /** Stops a child and forgets it. */
  removeChild(id: string): Promise<void>;
}
