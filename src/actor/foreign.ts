// Adapters for the actors, jobs and services of another copy of jobwarden, such as a dependency's
// own. That copy may be any version, so the adapters use only its public API.
import { hasMethods, ignore, invalid } from "../base/index.js";
import { NamedProcess } from "./named-process.js";
import { isNormalExit, Process, type Ref } from "./process.js";
import { type Service, ServiceProcess } from "./service.js";
import type { TreeNode } from "./tree.js";

function isRef(value: unknown): value is Ref {
  return hasMethods(value, "exit", "kill") && "exited" in (value as object);
}

/** Whether a value is a pool, a supervisor or another service, of any copy of jobwarden. */
export function isService(value: unknown): value is Service {
  return isRef(value) && hasMethods(value, "stop", "tree");
}

class ForeignProcess extends NamedProcess {
  protected readonly kind = "Process";
  readonly #ref: Ref;

  constructor(ref: Ref) {
    super(undefined);
    this.#ref = ref;
    void ref.exited.then((reason) => {
      // The other copy counts us as a monitor and will not report this crash, so we must if it
      // reaches nobody.
      if (!isNormalExit(reason) && reason !== "killed") this.setExitFailure(reason);
      this.terminate(reason);
    });
  }

  override get ref(): Ref {
    return this.#ref;
  }

  exit(reason?: unknown): void {
    this.#ref.exit(reason);
  }

  kill(): void {
    this.#ref.kill();
  }
}

const adapters = new WeakMap<Ref, ForeignProcess>();

/** Checks a user's `Ref`, and returns its process or an adapter for it. */
export function toProcess(ref: unknown, name: string): Process {
  if (ref instanceof Process) return ref;
  if (!isRef(ref)) throw invalid(name, "an actor, job, worker, pool or supervisor", ref);
  const adapter = adapters.get(ref) ?? new ForeignProcess(ref);
  adapters.set(ref, adapter);
  return adapter;
}

class ForeignService extends ServiceProcess {
  protected readonly kind = "Service";
  override readonly defaultShutdown: number;
  readonly #service: Service;

  constructor(service: Service) {
    super(undefined);
    this.#service = service;
    const isSupervisor = service.tree().kind === "supervisor";
    this.defaultShutdown = isSupervisor ? Number.POSITIVE_INFINITY : 5000;
    void service.exited.then(async (reason) => {
      this.beginStop(reason);
      await service.stop().catch(ignore);
      this.markStopped();
    });
  }

  override get ref(): Service {
    return this.#service;
  }

  override tree(): TreeNode {
    return this.#service.tree();
  }

  override kill(): void {
    this.#service.kill();
    super.kill();
  }

  protected drain(): void {
    this.#service.stop().catch(ignore);
  }

  protected abort(): void {
    this.#service.stop({ grace: 0 }).catch(ignore);
  }

  protected describe(): TreeNode {
    return this.tree();
  }
}

/** The service itself or, if it belongs to another copy of jobwarden, an adapter for it. */
export function toServiceProcess(service: Service): ServiceProcess {
  return service instanceof ServiceProcess ? service : new ForeignService(service);
}
