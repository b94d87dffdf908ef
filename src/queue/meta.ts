/** What the queue keeps with a job for itself. It outlives releases: fields may be added, but none may change. */
export interface Meta {
  /** The trace context of the enqueue, as OpenTelemetry's propagators write it. */
  trace?: Record<string, string>;
  /** Where in the input each parent's result belongs. A parent is known by its position, oldest first. */
  flows?: Array<[path: Array<string | number>, parent: number]>;
}

/** The stored form of some metadata, added to what there is. */
export function withMeta(stored: string | null, more: Meta): string {
  return JSON.stringify({ ...readMeta(stored), ...more });
}

/** Undoes `withMeta`. */
export function readMeta(stored: string | null): Meta {
  return stored === null ? {} : JSON.parse(stored);
}
