import type * as Api from "@opentelemetry/api";
import { errorMessage, isError, readField } from "../base/index.js";
import type { ClaimedJob, NewJob } from "../store/index.js";
import { readMeta, withMeta } from "./format/meta.js";

/** Ends a span, as failed if it is given an error. */
export type EndSpan = (failure?: { error: unknown }) => void;

/** Where OpenTelemetry's API keeps what an SDK has registered. */
const REGISTRY = Symbol.for("opentelemetry.js.api.1");

let api: typeof Api | undefined;
let loading: Promise<void> | undefined;

/** Loads OpenTelemetry's API if the application has it. Without it, or without an SDK, there are no spans. */
export function loadTracing(): Promise<void> {
  loading ??= import("@opentelemetry/api").then(
    (loaded) => {
      api = loaded;
    },
    () => {},
  );
  return loading;
}

function activeApi(): typeof Api | undefined {
  return Reflect.get(globalThis, REGISTRY)?.trace ? api : undefined;
}

/** A word for the kind of error, of which there are few: its code or its name. */
function errorType(error: unknown): string {
  if (!isError(error)) return "_OTHER";
  const code = readField(error, "code");
  return typeof code === "string" ? code : String(readField(error, "name") ?? "_OTHER");
}

function begin(
  { trace, SpanStatusCode }: typeof Api,
  name: string,
  kind: Api.SpanKind,
  parent: Api.Context,
  attributes: Api.Attributes,
): { inSpan: Api.Context; end: EndSpan } {
  const all = { "messaging.system": "jobwarden", ...attributes };
  const span = trace.getTracer("jobwarden").startSpan(name, { kind, attributes: all }, parent);
  const end: EndSpan = (failure) => {
    if (failure) {
      const message = errorMessage(failure.error);
      span.recordException(isError(failure.error) ? failure.error : message);
      span.setAttribute("error.type", errorType(failure.error));
      span.setStatus({ code: SpanStatusCode.ERROR, message });
    }
    span.end();
  };
  return { inSpan: trace.setSpan(parent, span), end };
}

/** Runs `write` under the span of an enqueue, after putting the span's context into the jobs. */
export function traceEnqueue<T>(jobs: NewJob[], write: () => Promise<T>): Promise<T> {
  const otel = activeApi();
  const [first] = jobs;
  if (!otel || !first) return write();
  const { inSpan, end } = begin(
    otel,
    `send ${first.task}`,
    otel.SpanKind.PRODUCER,
    otel.context.active(),
    {
      "messaging.operation.name": "send",
      "messaging.operation.type": "send",
      "messaging.destination.name": first.queue,
      "messaging.batch.message_count": jobs.length,
    },
  );
  const trace: Record<string, string> = {};
  otel.propagation.inject(inSpan, trace);
  for (const job of jobs) job.meta = withMeta(job.meta, { trace });
  try {
    const written = write();
    written.then(
      () => end(),
      (error) => end({ error }),
    );
    return written;
  } catch (error) {
    end({ error });
    throw error;
  }
}

/** Calls `run` inside the span of an attempt, which continues the trace of the job's enqueue. */
export function traceAttempt(job: ClaimedJob, run: (end: EndSpan | undefined) => void): void {
  const otel = activeApi();
  if (!otel) return run(undefined);
  const parent = otel.propagation.extract(otel.ROOT_CONTEXT, readMeta(job.meta).trace ?? {});
  const { inSpan, end } = begin(otel, `process ${job.task}`, otel.SpanKind.CONSUMER, parent, {
    "messaging.operation.name": "process",
    "messaging.operation.type": "process",
    "messaging.destination.name": job.queue,
    "messaging.message.id": String(job.id),
    "jobwarden.attempt": job.spent + 1,
  });
  otel.context.with(inSpan, () => run(end));
}
