import { PassThrough } from "node:stream";
import { pipeline, supervise } from "jobwarden";
import { expect, test } from "vitest";
import { gate, range, runScript } from "../support/index.js";
import { collect, counter, echo, throwOn, turns } from "./lines.js";

const stopped = expect.objectContaining({ code: "STOPPED" });

test("stop finishes every pushed item, sends the unfilled batch on and refuses more", async () => {
  const saved = [];
  const line = pipeline()
    .stage("slow", (n) => turns(1, n), { buffer: 0 })
    .batch(2, "1h")
    .stage("save", (batch) => saved.push(batch));
  const jobs = range(5).map((n) => line.push(n));
  const waiting = line.room().catch(echo);
  const stopping = line.stop();
  expect(() => line.push(5)).toThrow(stopped);
  expect(() => line.run([])).toThrow(stopped);
  await stopping;
  expect(saved).toEqual([[0, 1], [2, 3], [4]]);
  expect(jobs.map((job) => job.isFinished)).toEqual(Array(5).fill(true));
  expect(await waiting).toEqual(stopped);
  expect(await line.exited).toBe("shutdown");
  expect(line.workers("save")).toEqual([]);
});

test("a loop that stops its own pipeline gets every item that was read, and then STOPPED", async () => {
  const source = counter();
  const line = pipeline().stage("a", echo).batch(7, "1h").split("each", echo);
  const outputs = [];
  const loop = async () => {
    for await (const n of line.run(source)) {
      outputs.push(n);
      await line.stop();
    }
  };
  await expect(loop()).rejects.toEqual(stopped);
  expect(outputs).toEqual(range(source.read));
  expect(source.isClosed).toBe(true);
});

test("stop finishes an array, closes a quiet stream and refuses a run that had not begun", async () => {
  const line = pipeline().stage("a", echo);
  const stream = new PassThrough();
  const whole = collect(line.run(range(200)));
  const quiet = collect(line.run(stream)).catch(echo);
  const late = line.run([1]);
  await line.stop();
  expect(await whole).toEqual(range(200));
  expect(await quiet).toEqual(stopped);
  expect(stream.destroyed).toBe(true);
  await expect(late.next()).rejects.toEqual(stopped);
});

test("an item that fails during the drain is what the loop throws", async () => {
  const line = pipeline().stage("check", (n) => {
    void line.stop();
    return throwOn(0)(n);
  });
  await expect(collect(line.run(counter()))).rejects.toMatchObject({ stage: "check" });
});

test("while it drains, its own handlers may still push and run", async () => {
  const work = async (n) =>
    n === 0 ? 0 : { pushed: await line.push(0), outputs: await collect(line.run([0])) };
  const line = pipeline().stage("work", work);
  const job = line.push(1);
  await line.stop();
  expect(await job).toEqual({ pushed: 0, outputs: [0] });
});

test.each([
  ["the end of grace", (line) => line.stop({ grace: 5 })],
  ["kill", (line) => line.kill()],
])("%s settles every item although a handler never returns", async (_, end) => {
  const line = pipeline().stage("deaf", () => gate().opened, { concurrency: 3, buffer: 0 });
  const outputs = collect(line.run([0])).catch(echo);
  const jobs = range(5).map((n) => line.push(n).catch(echo));
  await expect.poll(() => line.stats().stages[0].running).toBe(3);
  await end(line);
  expect(await Promise.all([outputs, ...jobs])).toEqual(range(6).map(() => stopped));
  expect(line.isAlive).toBe(false);
});

test("a supervisor restarts a killed pipeline, and drains it when it stops", async () => {
  const start = () => pipeline().batch(10, "1h").stage("save", echo);
  const app = await supervise([{ id: "line", start }], { onError() {} });
  const first = app.child("line");
  first.kill();
  await expect.poll(() => app.child("line")?.isAlive).toBe(true);
  expect(`${app.tree()}`).toMatch(/line \(pipeline.*\n.*save \(stage/);
  const job = app.child("line").push(1);
  await app.stop();
  expect(await job).toEqual([1]);
});

test("the process lives for an item in a batch, but not for an idle pipeline or a stalled run", async () => {
  const script = `
    import { pipeline } from "jobwarden";
    const line = pipeline().batch(10, 30).stage("say", (batch) => console.log(batch));
    line.push(1);
    await pipeline().stage("a", (n) => n).run(Array(1000).keys()).next();
    pipeline().batch(10, "1h").push(1).cancel();`;
  expect(await runScript(script)).toEqual({ code: 0, stdout: "[ 1 ]\n", stderr: "" });
});

test("items that have left the pipeline are not retained", async () => {
  const script = `
    import { pipeline } from "jobwarden";
    const line = pipeline().split("parts", (n) => [Array(300).fill(n)]).batch(10, 1).stage("pass", (b) => b);
    const heap = () => (gc(), process.memoryUsage().heapUsed);
    async function send() {
      for await (const _ of line.run(Array(4000).keys()));
      await Promise.all(Array.from({ length: 1000 }, (_, n) => line.push(n)));
      for (let n = 0; n < 300; n++) for await (const _ of line.run([n]));
      await new Promise(setImmediate);
    }
    await send();
    const before = heap();
    await send();
    console.log(heap() - before);`;
  const { stdout, stderr } = await runScript(script, ["--expose-gc"]);
  expect(Number.parseInt(stdout, 10), stderr).toBeLessThan(500_000);
});
