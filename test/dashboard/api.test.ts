import { createPool } from "jobwarden";
import { expect, test } from "vitest";
import { range } from "../support/index.js";
import { served, statesOf, testQueue } from "./support.js";

async function start() {
  const queue = await testQueue();
  return { queue, client: await served({ queue }) };
}

const idsOf = (jobs) => jobs.map(({ id }) => id);

test("the list is filtered, and its pages hold each match once", async () => {
  const { queue, client } = await start();
  const mail = await queue.enqueueMany("echo", range(30), { queue: "mail" });
  const noted = await queue.enqueue("fail", "no", { notes: { urgent: true } });
  await queue.drain({ queues: ["default"] });
  const first = await client.read("jobs?queue=mail");
  const second = await client.read(`jobs?queue=mail&before=${first.next}`);
  expect(idsOf([...first.jobs, ...second.jobs])).toEqual(idsOf(mail).reverse());
  expect(first.total).toBe(30);
  expect(second.next).toBeUndefined();
  for (const filter of ["state=failed", "task=fail", "note=urgent"]) {
    expect((await client.read(`jobs?${filter}`)).jobs).toMatchObject([
      { id: noted.id, error: "Error: no" },
    ]);
  }
});

test("a bad request gets a status and a message that says what is wrong", async () => {
  const { queue, client } = await start();
  const job = await queue.enqueue("hang");
  await queue.work();
  await expect.poll(() => statesOf(queue, [job])).toEqual(["running"]);
  const cases = [
    [client.get("api/jobs?state=lost"), 400, /one of "waiting"/],
    [client.get("api/job?id=abc"), 400, /id of a job/],
    [client.get("api/job?id=99"), 404, /no job 99/],
    [client.get(`api/download?id=${job.id}&part=constructor`), 400, /part must be/],
    [client.post("job/remove", { id: job.id }), 409, /running/],
    [client.post("jobs/cancel", {}), 400, /filter must be an object/],
    [client.post("jobs/cancel", { filter: { stat: "failed" } }), 400, /Did you mean "state"/],
    [client.post("jobs/cancel", { filter: { queue: "" } }), 400, /queue must be/],
    [client.post("worker/resize", { worker: "gone", concurrency: 1 }), 404, /has stopped/],
    [client.post("worker/resize", { worker: "gone", concurrency: -1 }), 400, /whole number/],
    [client.post("schedule/pause", { name: "none" }), 404, /none/],
  ];
  for (const [answer, status, words] of cases) {
    expect(await answer).toMatchObject({ status, body: { error: expect.stringMatching(words) } });
  }
  expect(await statesOf(queue, [job])).toEqual(["running"]);
});

test("a page of huge values stays small, and the download has all of one", async () => {
  const { queue, client } = await start();
  const input = { text: "x".repeat(10_000_000), after: 1 };
  const notes = Object.fromEntries(range(150).map((n) => [`n${n}`, n]));
  const { id } = await queue.enqueue("echo", input, { notes });
  expect(JSON.stringify(await client.read("jobs")).length).toBeLessThan(1000);
  const job = await client.read(`job?id=${id}`);
  expect(JSON.stringify(job).length).toBeLessThan(40_000);
  expect(job.input.isCut).toBe(true);
  expect(job.notes.total).toBe(150);
  expect(job.notes.shown).toHaveLength(100);
  const { body, headers } = await client.get(`api/download?id=${id}&part=input`);
  expect(body.text.length).toBe(10_000_000);
  expect(body.after).toBe(1);
  expect(headers["content-disposition"]).toBe(`attachment; filename="job-${id}-input.json"`);
});

test("JSON is shown as JSON, and other values as what they are", async () => {
  const { queue, client } = await start();
  const shown = async (input) =>
    (await client.read(`job?id=${(await queue.enqueue("echo", input)).id}`)).input.text;
  const plain = JSON.parse('{"a":[1,{"b":null},[],{}],"__proto__":"\\n","c":false}');
  expect(await shown(plain)).toBe(JSON.stringify(plain, null, 2));
  expect(await shown([5n, new Set([1]), new Date(0)])).toBe(
    "[\n  5n,\n  Set(1) { 1 },\n  1970-01-01T00:00:00.000Z\n]",
  );
});

test("of thousands of parents the graph draws a few, the failed among them, and a list has all", async () => {
  const { queue, client } = await start();
  const failed = await queue.enqueue("fail", "no");
  await queue.drain();
  const parents = [failed, ...(await queue.enqueueMany("echo", range(2000)))];
  const { id } = await queue.enqueue("echo", 0, { parents, lax: true });
  const child = await queue.enqueue("echo", 0, { parents: [id] });
  const { family } = await client.read(`job?id=${id}`);
  expect(family.columns.map(({ jobs, more }) => ({ drawn: jobs.length, more }))).toEqual([
    { drawn: 8, more: 1993 },
    { drawn: 1, more: 0 },
    { drawn: 1, more: 0 },
  ]);
  expect(family.edges).toContainEqual({ from: failed.id, to: id });
  expect(family.edges).toContainEqual({ from: id, to: child.id });
  expect(await client.read(`jobs?parentsOf=${id}`)).toMatchObject({ total: 2001 });
  expect(await client.read(`jobs?childrenOf=${child.id}`)).toMatchObject({ total: 0 });
});

test("a job that is both a parent and a grandparent is drawn once", async () => {
  const { queue, client } = await start();
  const first = await queue.enqueue("echo", 1);
  const second = await queue.enqueue("echo", 2, { parents: [first] });
  const third = await queue.enqueue("echo", 3, { parents: [first, second] });
  for (const { id } of [first, third]) {
    const { columns, edges } = (await client.read(`job?id=${id}`)).family;
    expect(columns.map(({ jobs }) => idsOf(jobs))).toEqual([[first.id], [second.id], [third.id]]);
    expect(edges).toHaveLength(3);
  }
});

test("without a queue it still describes the process", async () => {
  await using _pool = createPool({ name: "thumbnails" });
  const client = await served({});
  expect((await client.read("process")).children).toMatchObject([
    { id: "thumbnails", kind: "pool" },
  ]);
  expect(await client.read("jobs")).toEqual({ error: "This dashboard was given no queue" });
  expect((await client.get("health")).status).toBe(200);
});
