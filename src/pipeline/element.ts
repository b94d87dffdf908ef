import { AsyncResource } from "node:async_hooks";
import type { ListHandle } from "../base/index.js";
import type { SourceReader } from "../job/index.js";
import type { PoolJob, Submission } from "../pool/index.js";
import type { ItemJob } from "./item-job.js";

/** What a dropped element needs of its execution. */
export interface ElementOwner {
  /** Schedules an attempt to move elements downstream. */
  wake(): void;
  /** Closes a source. The execution does not end before it is closed. */
  closeSource(reader: SourceReader, reason: unknown): void;
}

/** The async context of one `run` or `push` call, in which its items are handled at every stage. */
export class CallScope extends AsyncResource {
  readonly owner: ElementOwner;
  /** The call's submission to each stage's pool, by the index of the step. Created on first use. */
  readonly submissions: Array<Submission | undefined> = [];

  constructor(owner: ElementOwner) {
    super("jobwarden.pipeline");
    this.owner = owner;
  }
}

/** Sorts the outputs of a pushed item: an element's index in the result of each `split` so far. */
export type SplitPath = readonly number[];

/** One value on its way through a pipeline: an item, a value that a `split` produced, or a batch. */
export class Element {
  value: unknown;
  readonly scope: CallScope;
  /**
   * The jobs of the pushed items that this element comes from. Only a batch, or what was split from
   * one, has several. Undefined in a run, whose items have no jobs.
   */
  readonly itemJobs: Map<ItemJob, SplitPath> | undefined;
  /** Its entry in the list that currently holds it. */
  listHandle: ListHandle | undefined = undefined;
  /** Its job in the current stage, until that job ends. */
  stageJob: PoolJob | undefined = undefined;
  /** Reads what a `split` handler returned for this element. */
  splitReader: SourceReader | undefined = undefined;
  /** True when the current stage has produced its result, so that the element can move on. */
  isReady = false;
  /** The elements that a batch of pushed items was made of, until `finalizeBatch`. */
  #members: Element[] | undefined = undefined;

  constructor(value: unknown, scope: CallScope, itemJobs?: Map<ItemJob, SplitPath>) {
    this.value = value;
    this.scope = scope;
    this.itemJobs = itemJobs;
    if (itemJobs) for (const job of itemJobs.keys()) job.elements.add(this);
  }

  /** Joins elements into a batch, which replaces them in their item jobs. */
  static createBatch(members: Element[], scope: CallScope): Element {
    const values = members.map(({ value }) => value);
    if (!members[0]?.itemJobs) return new Element(values, scope);
    const itemJobs = new Map<ItemJob, SplitPath>();
    for (const member of members) {
      for (const [job, path] of member.itemJobs ?? []) {
        job.elements.delete(member);
        if (!itemJobs.has(job)) itemJobs.set(job, path);
      }
    }
    const batch = new Element(values, scope, itemJobs);
    batch.#members = members;
    return batch;
  }

  /** Creates the element for the value at `index` of what a `split` made of this one. */
  createChild(value: unknown, index: number): Element {
    if (!this.itemJobs) return new Element(value, this.scope);
    const itemJobs = new Map<ItemJob, SplitPath>();
    for (const [job, path] of this.itemJobs) itemJobs.set(job, [...path, index]);
    return new Element(value, this.scope, itemJobs);
  }

  /** Removes the element from the pipeline and stops its work. An item job with no other element finishes. */
  drop(reason?: unknown): void {
    const { stageJob, splitReader } = this;
    const { owner } = this.scope;
    this.listHandle?.remove();
    this.stageJob = this.splitReader = undefined;
    stageJob?.cancel(reason);
    if (splitReader) owner.closeSource(splitReader, reason);
    owner.wake();
    if (this.itemJobs) for (const job of this.itemJobs.keys()) job.elementDropped(this);
  }

  /** Fails or cancels all its item jobs, and drops the element. */
  endItemJobs(how: "fail" | "cancel", error: unknown): void {
    if (this.itemJobs) for (const job of this.itemJobs.keys()) job[how](error);
    this.drop(error);
  }

  /** Drops the element, unless another of its item jobs still needs it. */
  itemJobEnded(job: ItemJob, reason: unknown): void {
    this.itemJobs?.delete(job);
    if (this.itemJobs?.size === 0) this.drop(reason);
  }

  /**
   * Removes from a batch the members whose item jobs have all ended. Call it just before user code
   * sees the value: after the first call the batch no longer changes. Other elements are unaffected.
   */
  finalizeBatch(): void {
    const members = this.#members;
    if (!members) return;
    this.#members = undefined;
    // Changed in place, because the stage job already has this array as its input.
    const values = this.value as unknown[];
    values.length = 0;
    for (const member of members) {
      member.finalizeBatch();
      const isNeeded = [...(member.itemJobs?.keys() ?? [])].some((job) => !job.isDown);
      if (isNeeded) values.push(member.value);
    }
  }
}
