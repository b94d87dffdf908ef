import { AsyncResource } from "node:async_hooks";
import type { ListHandle } from "../base/index.js";
import type { PoolJob, Submission } from "../pool/index.js";
import type { Flow } from "./execution/execution.js";
import type { ItemJob } from "./item-job.js";
import type { PartReader } from "./steps/split-buffer.js";

/** The async context of one `run` or `push`, in which its items are handled at every stage. */
export class Origin extends AsyncResource {
  readonly flow: Flow;
  /** By the position of the stage. */
  readonly submissions: Array<Submission | undefined> = [];

  constructor(flow: Flow) {
    super("jobwarden.pipeline");
    this.flow = flow;
  }
}

/** Which part of which part of a pushed item something is: one index for each `split` so far. */
export type Path = readonly number[];

/** One value on its way through a flow: an item, a part of one, or a batch. */
export class Parcel {
  value: unknown;
  readonly origin: Origin;
  /** The pushed items that it stands for. A run's items have no jobs, and so no claims. */
  readonly claims: Map<ItemJob, Path> | undefined;
  place: ListHandle | undefined = undefined;
  /** Its job in the stage that it is in, until that ends. */
  job: PoolJob | undefined = undefined;
  /** Its parts, while it is being split. */
  parts: PartReader | undefined = undefined;
  /** Whether the stage that it is in is done with it. */
  isReady = false;
  /** What a batch of pushed items was made of, until it is sealed. */
  #members: Parcel[] | undefined = undefined;

  constructor(value: unknown, origin: Origin, claims?: Map<ItemJob, Path>) {
    this.value = value;
    this.origin = origin;
    this.claims = claims;
    if (claims) for (const item of claims.keys()) item.parcels.add(this);
  }

  /** Joins parcels into one, which takes over their claims. */
  static batchOf(members: Parcel[], origin: Origin): Parcel {
    const values = members.map(({ value }) => value);
    if (!members[0]?.claims) return new Parcel(values, origin);
    const claims = new Map<ItemJob, Path>();
    for (const member of members) {
      for (const [item, path] of member.claims ?? []) {
        item.parcels.delete(member);
        if (!claims.has(item)) claims.set(item, path);
      }
    }
    const batch = new Parcel(values, origin, claims);
    batch.#members = members;
    return batch;
  }

  part(value: unknown, index: number): Parcel {
    if (!this.claims) return new Parcel(value, this.origin);
    const claims = new Map<ItemJob, Path>();
    for (const [item, path] of this.claims) claims.set(item, [...path, index]);
    return new Parcel(value, this.origin, claims);
  }

  /** Takes it out of the flow, wherever it is. An item that has nothing else under way finishes. */
  drop(reason?: unknown): void {
    const { job, parts } = this;
    this.place?.remove();
    this.job = this.parts = undefined;
    job?.cancel(reason);
    parts?.close(reason);
    this.origin.flow.wake();
    if (this.claims) for (const item of this.claims.keys()) item.parcelGone(this);
  }

  /** Ends the job of every item that it stands for, and drops it. */
  endItems(how: "fail" | "cancel", error: unknown): void {
    if (this.claims) for (const item of this.claims.keys()) item[how](error);
    this.drop(error);
  }

  /** One of its items has ended. It goes on for the sake of the others, if there are any. */
  withdraw(item: ItemJob, reason: unknown): void {
    this.claims?.delete(item);
    if (this.claims?.size === 0) this.drop(reason);
  }

  /** Its value is about to be seen: a batch sheds the members whose items have all ended. */
  seal(): void {
    const members = this.#members;
    if (!members) return;
    this.#members = undefined;
    // In place, since its job already has this array as its input.
    const values = this.value as unknown[];
    values.length = 0;
    for (const member of members) {
      member.seal();
      if ([...(member.claims?.keys() ?? [])].some((item) => !item.isDown))
        values.push(member.value);
    }
  }
}
