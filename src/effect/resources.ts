import type { Key } from "effect/Context";
import * as Effect from "effect/Effect";
import * as Layer from "effect/Layer";
import type { Scope } from "effect/Scope";
import type { Service, StopOptions } from "../actor/index.js";
import { duration, readOptions } from "../base/index.js";

/**
 * Starts a pool, supervisor, pipeline or other service, and stops it with `options` when the scope
 * closes. An error of `start` is a defect. Default `grace`: no limit.
 */
export function acquire<Started extends Service>(
  start: () => Started | PromiseLike<Started>,
  options?: StopOptions,
): Effect.Effect<Started, never, Scope> {
  const started = Effect.promise(async () => {
    // Checked now, since a `stop` that refused its options would leave the service running.
    readOptions("acquire", options, { grace: duration });
    return start();
  });
  return Effect.acquireRelease(started, (service) => Effect.promise(() => service.stop(options)));
}

/** `acquire` as a Layer that provides the service under `key`. */
export function layer<Id, Started extends Service>(
  key: Key<Id, Started>,
  start: () => NoInfer<Started> | PromiseLike<NoInfer<Started>>,
  options?: StopOptions,
): Layer.Layer<Id> {
  return Layer.effect(key, acquire<Started>(start, options));
}
