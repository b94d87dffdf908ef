/**
 * The queue's own data about a job. It is a stored format: fields may be added, but none may
 * change.
 */
export interface Meta {
  /** The trace context of the enqueue, as OpenTelemetry's propagators write it. */
  trace?: Record<string, string>;
  /** Where in the input each parent's result belongs. A parent is known by its position, oldest first. */
  flows?: Array<[path: Array<string | number>, parent: number]>;
}

/** Adds fields to a job's stored metadata. */
export function withMeta(stored: string | null, more: Meta): string {
  return JSON.stringify({ ...readMeta(stored), ...more });
}

/** Parses a job's stored metadata. */
export function readMeta(stored: string | null): Meta {
  return stored === null ? {} : JSON.parse(stored);
}

/** Puts each parent's result in its place in a stored input, and returns the whole. */
export function fillInput(
  input: unknown,
  flows: NonNullable<Meta["flows"]>,
  getResult: (parent: number) => unknown,
): unknown {
  const root = { input };
  for (const [path, position] of flows) {
    const steps = ["input", ...path];
    const last = steps.pop() as string | number;
    const holder = steps.reduce<object>((outer, step) => Reflect.get(outer, step), root);
    Reflect.set(holder, last, getResult(position));
  }
  return root.input;
}
