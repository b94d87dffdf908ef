import type { Store } from "../store/index.js";
import { Awaits } from "./awaits.js";
import { Backend, type Settings } from "./backend.js";
import { Changes } from "./changes.js";
import { Listing } from "./listing.js";
import { Producer } from "./producer.js";
import { Schedules } from "./schedules.js";
import { Subscriptions } from "./subscriptions.js";
import type { Tasks } from "./tasks.js";

/** The parts of one open queue, which its handles and workers share. */
export type Parts = Readonly<ReturnType<typeof assemble>>;

/** Puts a queue together over a store. */
export function assemble(store: Store, tasks: Tasks, settings: Settings) {
  const backend = new Backend(store, settings);
  const producer = new Producer(backend, tasks);
  const listing = new Listing(backend, tasks);
  return {
    tasks,
    backend,
    producer,
    listing,
    changes: new Changes(backend, listing),
    awaits: new Awaits(producer),
    subscriptions: new Subscriptions(backend),
    schedules: new Schedules(producer),
  };
}
