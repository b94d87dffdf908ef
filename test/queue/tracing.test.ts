import { join } from "node:path";
import { SpanKind, SpanStatusCode } from "@opentelemetry/api";
import { expect, test } from "vitest";
import { runScript, tempFolder } from "../support/index.js";

/** Runs `work` in a process of its own with the real SDK, and gives the spans that it ended. */
async function spansOf(store, work) {
  const { stdout, stderr } = await runScript(`
    import { trace } from "@opentelemetry/api";
    import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from "@opentelemetry/sdk-trace-node";
    import { createPool } from "jobwarden";
    import { createQueue } from "jobwarden/queue";

    const exporter = new InMemorySpanExporter();
    const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
    provider.register();
    const within = (name, run) =>
      trace.getTracer("app").startActiveSpan(name, (span) => run().finally(() => span.end()));
    const tasks = {
      async mail(_, { attempt }) {
        await new Promise(setImmediate);
        if (attempt === 1) throw new Error("Mailbox full");
        await within("smtp", async () => {});
      },
      fanOut: (_, ctx) => ctx.enqueue("child", "plain").then(() => {}),
      plain() {},
    };
    const queue = await createQueue({ store: ${JSON.stringify(store)}, tasks });
    ${work};
    await queue.close();
    await provider.forceFlush();
    console.log(JSON.stringify(exporter.getFinishedSpans().map((span) => {
      const { name, kind, status, attributes, events, parentSpanContext } = span;
      const { traceId, spanId } = span.spanContext();
      return { name, kind, status, attributes, events, traceId, spanId, parent: parentSpanContext?.spanId };
    })));
  `);
  expect(stderr).toBe("");
  return JSON.parse(stdout);
}

const newStore = () => `sqlite:${join(tempFolder(), "jobs.db")}`;

test("a trace goes from the enqueue to each attempt in another process, and into its handler", async () => {
  const store = newStore();
  const [send, request] = await spansOf(
    store,
    `await within("request", () => queue.enqueue("mail", null, { attempts: 2, backoff: 0 }))`,
  );
  const { traceId } = request;
  expect(send).toMatchObject({
    name: "send mail",
    kind: SpanKind.PRODUCER,
    traceId,
    parent: request.spanId,
  });
  const [first, smtp, second] = await spansOf(store, "await queue.drain()");
  const attempt = { name: "process mail", kind: SpanKind.CONSUMER, traceId, parent: send.spanId };
  expect(first).toMatchObject({
    ...attempt,
    status: { code: SpanStatusCode.ERROR, message: "Mailbox full" },
    events: [{ name: "exception" }],
    attributes: {
      "messaging.system": "jobwarden",
      "messaging.operation.name": "process",
      "error.type": "Error",
      "messaging.message.id": "1",
      "jobwarden.attempt": 1,
    },
  });
  expect(second).toMatchObject({
    ...attempt,
    status: { code: SpanStatusCode.UNSET },
    attributes: { "jobwarden.attempt": 2 },
  });
  expect(smtp).toMatchObject({ name: "smtp", traceId, parent: second.spanId });
});

test("jobs that share a write or a worker keep their own traces, and pass them to their children", async () => {
  const store = newStore();
  const sent = await spansOf(
    store,
    `await Promise.all(["a", "b"].map((name) => within(name, () => queue.enqueue("fanOut"))))`,
  );
  const ran = await spansOf(store, `await within("worker", () => queue.drain({ concurrency: 2 }))`);
  const spans = [...sent, ...ran];
  const lineOf = (span) =>
    span ? [...lineOf(spans.find(({ spanId }) => spanId === span.parent)), span.name] : [];
  expect(
    ran
      .filter(({ name }) => name === "process plain")
      .map(lineOf)
      .sort(),
  ).toEqual(
    ["a", "b"].map((name) => [
      name,
      "send fanOut",
      "process fanOut",
      "send plain",
      "process plain",
    ]),
  );
});

test("a job from a process without an SDK starts a trace of its own", async () => {
  const store = newStore();
  await runScript(`
    import { createQueue } from "jobwarden/queue";
    await (await createQueue({ store: ${JSON.stringify(store)} })).enqueue("plain");
  `);
  const [run, worker] = await spansOf(store, `await within("worker", () => queue.drain())`);
  expect(run.name).toBe("process plain");
  expect(run.parent).toBeUndefined();
  expect(run.traceId).not.toBe(worker.traceId);
});

test("an enqueue that the store refuses ends its span as failed", async () => {
  const spans = await spansOf(
    "memory:",
    `await queue.enqueue("plain", null, { parents: ["9"] }).catch(() => {})`,
  );
  expect(spans).toMatchObject([{ name: "send plain", status: { code: SpanStatusCode.ERROR } }]);
});

test("a pool's job runs in the trace of its submitter, whoever had the worker before", async () => {
  const spans = await spansOf(
    "memory:",
    `const pool = createPool({ size: 1 });
    await Promise.all(["a", "b"].map((name) =>
      within(name, async () => pool.asyncPerform(() => within("in " + name, async () => {})))))`,
  );
  const named = Object.fromEntries(spans.map((span) => [span.name, span]));
  expect(named["in a"].parent).toBe(named.a.spanId);
  expect(named["in b"].parent).toBe(named.b.spanId);
});
