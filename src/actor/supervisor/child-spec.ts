import {
  callback,
  type Duration,
  duration,
  invalid,
  oneOf,
  readOptions,
  text,
} from "../../base/index.js";
import { type ActorRef, type Self, type SpawnOptions, spawnChecks } from "../actor.js";
import type { Service } from "../service.js";
import type { RestartType } from "./restart-policy.js";

interface CommonSpec {
  /** Names the child within its supervisor. */
  id: string;
  /** When to restart it: always (`"permanent"`, the default), after a crash (`"transient"`), or never. */
  restart?: RestartType | undefined;
  /** How long it may take to stop, or to clean up after a crash, before it is killed. Default: 5 seconds; no limit for a supervisor. */
  shutdown?: Duration | undefined;
}

interface ActorSpec extends CommonSpec, SpawnOptions {
  /** The body of an actor, as for `spawn`. */
  run(self: Self): unknown;
  /** Holds back later children until it calls `self.ready()`: `true`, or the time allowed. Default: false. */
  awaitReady?: boolean | Duration | undefined;
}

interface ServiceSpec extends CommonSpec {
  /** Creates a pool, supervisor or other service, anew at every restart. */
  start(): Service | PromiseLike<Service>;
}

/** A supervisor's child, as data: an actor (`run`) or a service (`start`). */
export type ChildSpec = ActorSpec | ServiceSpec;

type ProcessOf<Spec> = Spec extends { start(): infer Started }
  ? Awaited<Started>
  : Spec extends { run(self: Self<infer Message>): unknown }
    ? ActorRef<Message>
    : never;

/** The process that each of these specs starts, by id. A spec whose id is not a literal type is left out. */
export type ChildrenOf<Specs extends readonly ChildSpec[]> = {
  [Spec in Specs[number] as string extends Spec["id"] ? never : Spec["id"]]: ProcessOf<Spec>;
};

const commonChecks = {
  id: text,
  restart: oneOf(["permanent", "transient", "temporary"]),
  shutdown: duration,
};
const serviceChecks = { ...commonChecks, start: callback<ServiceSpec["start"]> };
const actorChecks = {
  ...commonChecks,
  ...spawnChecks,
  run: callback<ActorSpec["run"]>,
  awaitReady: (value: unknown, name: string) => {
    if (typeof value !== "boolean") return duration(value, name);
    return value ? Number.POSITIVE_INFINITY : undefined;
  },
};

/** A `ChildSpec`, checked. */
export type CheckedSpec = ReturnType<typeof readSpec>;

/** Checks a `ChildSpec`. */
export function readSpec(spec: ChildSpec) {
  const isService = typeof spec === "object" && spec !== null && "start" in spec;
  const checks = (isService ? serviceChecks : actorChecks) as typeof actorChecks &
    typeof serviceChecks;
  const read = readOptions("child", spec, checks);
  if (!read.run && !read.start) throw invalid("child", "given a run or a start function", spec);
  return { ...read, id: text(read.id, "child: id") };
}
