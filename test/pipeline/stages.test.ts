import { FatalError, pipeline, whereis } from "jobwarden";
import { expect, test, vi } from "vitest";
import { gate, range, untilAborted } from "../support/index.js";
import { collect, counter, echo, turns } from "./lines.js";

const invalid = (words) =>
  expect.objectContaining({ code: "INVALID", message: expect.stringContaining(words) });

test("a retry repeats only its own stage, and a FatalError ends the retries", async () => {
  const first = vi.fn(echo);
  const flaky = (item, { attempt }) => {
    if (item === "fatal") throw new FatalError(`attempt ${attempt}`);
    if (attempt < 3) throw new Error("again");
    return attempt;
  };
  const line = pipeline().stage("first", first).stage("flaky", flaky, { attempts: 3, backoff: 1 });
  expect(await line.push("x")).toBe(3);
  expect(first).toHaveBeenCalledOnce();
  await expect(line.push("fatal")).rejects.toThrow("attempt 1");
});

test("a stage's timeout is the cause of its failure", async () => {
  const line = pipeline().stage("hang", (_, ctx) => untilAborted(ctx.signal), { timeout: 5 });
  await expect(line.push(0)).rejects.toMatchObject({ cause: { code: "JOB_TIMEOUT" } });
});

test("a stage's rate holds across runs and pushes", async () => {
  const line = pipeline().stage("a", echo, { concurrency: 9, rate: { limit: 2, per: "1h" } });
  await line.push(0);
  await collect(line.run([0]));
  await expect(line.push(0).await({ timeout: 20 })).rejects.toThrow("gave up");
  await line.stop({ grace: 0 });
});

test.each([
  ["pushed", (line, items) => Promise.all(items.map((n) => line.push(n)))],
  ["in an unordered run", (line, items) => collect(line.run(items, { ordered: false }))],
])("items of one key keep their order through an earlier stage when %s", async (_, send) => {
  const applied = [[], []];
  const apply = async (n, { attempt }) => {
    if (n === 2 && attempt === 1) throw new Error("again");
    applied[n % 2].push(await turns(n % 3, n));
  };
  const line = pipeline()
    .stage("shuffle", (n) => turns(8 - n, n), { concurrency: 8 })
    .stage("apply", apply, { concurrency: 8, key: (n) => n % 2, attempts: 2, backoff: 5 });
  await send(line, range(8));
  expect(applied.map(String)).toEqual(["0,2,4,6", "1,3,5,7"]);
});

test.each([
  ["at once", (line) => line.push("child")],
  ["later", async (line) => (await turns(2, [line.push("child")]))[0]],
  ["through a run", (line) => collect(line.run(["child"]))],
])("a handler that waits %s for an item of its own key gets DEADLOCK", async (_, send) => {
  const codeOf = (error) => (error.cause ?? error).code;
  const work = (item) => item === "parent" && send(line).catch(codeOf);
  const line = pipeline().stage("work", work, { concurrency: 2, key: "same" });
  expect(await line.push("parent")).toBe("DEADLOCK");
});

test("an item that a handler pushes and does not wait for gets the key after it", async () => {
  const work = (item) => (item === "parent" ? turns(2, [line.push("child")]) : item);
  const line = pipeline().stage("work", work, { key: "same" });
  const [child] = await line.push("parent");
  expect(await child).toBe("child");
});

test("a key function that throws fails only its item", async () => {
  const line = pipeline().stage("a", echo, { key: (item) => item.id });
  await expect(line.push(null)).rejects.toMatchObject({ stage: "a", cause: expect.any(TypeError) });
  expect(await line.push({ id: 1 })).toEqual({ id: 1 });
});

test.each([
  [2, [0, 1, 2], []],
  [1, [1, 2], ["EXITED"]],
])("with %i attempts, no item vanishes with a killed worker", async (attempts, kept, lost) => {
  const started = gate();
  const work = (n, { attempt, signal }) =>
    n === 0 && attempt === 1 ? (started.open() ?? untilAborted(signal)) : n;
  const line = pipeline().stage("work", work, { attempts, backoff: 0 });
  const codes = [];
  const outputs = collect(line.run(range(3), { onError: ({ cause }) => codes.push(cause.code) }));
  await started.opened;
  const [worker] = line.workers("work");
  worker.kill();
  expect(await outputs).toEqual(kept);
  expect(codes).toEqual(lost);
  expect(line.workers("work")).toHaveLength(1);
  expect(line.workers("work")[0]).not.toBe(worker);
});

test("stats and the tree show the stage that holds up the others", async () => {
  const line = pipeline({ name: "import" })
    .stage("before", echo, { buffer: 1 })
    .stage("slow", (n, ctx) => (n < 3 ? n : untilAborted(ctx.signal)), { buffer: 2 })
    .stage("after", echo);
  expect(line.stats().bottleneck).toBeUndefined();
  const outputs = collect(line.run(counter())).catch(echo);
  await expect.poll(line.stats.bind(line)).toMatchObject({
    bottleneck: "slow",
    stages: [
      { name: "before", waiting: 0, running: 0, blocked: 2, finished: 8 },
      { name: "slow", waiting: 2, running: 1, blocked: 0, finished: 3 },
      { name: "after", waiting: 0, running: 0, blocked: 0, finished: 3 },
    ],
  });
  expect(`${line.tree()}`).toContain("slow (stage, busy, concurrency 1, running 1, waiting 2");
  await line.stop({ grace: 0 });
  await outputs;
});

test("a longer pipeline takes over the name, and the shorter one refuses to be used", async () => {
  const shorter = pipeline({ name: "line" }).stage("a", echo);
  const longer = shorter.stage("b", echo);
  expect(whereis("line")).toBe(longer);
  expect(() => shorter.push(0)).toThrow(invalid("has been extended"));
  expect(() => shorter.stage("c", echo)).toThrow(invalid("has been extended"));
  await longer.push(0);
  expect(() => longer.batch(2, 1)).toThrow(invalid("has been used"));
  await longer.stop();
  expect(whereis("line")).toBeUndefined();
});

test("bad arguments are refused at the call, and leave the pipeline as it was", async () => {
  const line = pipeline().stage("a", echo);
  expect(() => pipeline({ size: 1 })).toThrow(invalid('unknown option "size"'));
  expect(() => line.stage(echo)).toThrow(invalid("stage: name"));
  expect(() => line.stage("a", echo)).toThrow(invalid('already has a stage "a"'));
  expect(() => line.filter("b")).toThrow(invalid('filter "b": handler'));
  expect(() => line.stage("b", echo, { concurency: 2 })).toThrow(invalid('mean "concurrency"'));
  expect(() => line.split("b", echo, { buffer: -1 })).toThrow(invalid("buffer"));
  expect(() => line.batch(0, 1)).toThrow(invalid("batch: size"));
  expect(() => line.batch(2)).toThrow(invalid("batch: wait"));
  expect(() => line.run("text")).toThrow(invalid("run: source"));
  expect(() => line.push(0, { priority: 1 })).toThrow(invalid("priority"));
  expect(() => line.workers("b")).toThrow(expect.objectContaining({ code: "NOT_FOUND" }));
  expect(await line.stage("b", echo).push(1)).toBe(1);
});
