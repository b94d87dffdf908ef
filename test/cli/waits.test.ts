import { RetryAfterError } from "jobwarden";
import { expect, test } from "vitest";
import { project } from "./support.js";

const tasks = {
  echo: (input) => input,
  approve: (_, ctx) => ctx.waitFor("approval"),
  nap: (_, ctx) => ctx.sleep("rest", "2h"),
  async late(_, ctx) {
    await ctx.waitFor("approval", { timeout: 0 }).catch(() => {});
    await ctx.sleep("rest", "2h");
  },
  async limited(hold) {
    throw new RetryAfterError("1h", { hold });
  },
};

async function start() {
  const cli = project();
  return { ...cli, queue: await cli.open({ tasks, onError() {} }) };
}

test("jobs and job show waits, messages and postponements", async () => {
  const { run, json, queue } = await start();
  for (const task of ["approve", "nap", "limited"]) await queue.enqueue(task);
  await queue.drain();
  expect((await run("jobs")).stdout).toMatch(
    /\(delay, 1 postponement\).*\(sleep "rest"\).*\(message "approval"\)/s,
  );
  expect((await run("send 1 aproval 5")).stderr).toContain('waits for the message "approval"');
  const { stdout } = await run("job 1");
  expect(stdout).toMatch(/^Waits for +the message "approval", with no limit$/m);
  expect(stdout).toMatch(/^Messages +\{ aproval: 5 \}$/m);
  expect(stdout).not.toContain("Due");
  expect((await json("job 1")).awaiting).toEqual({
    type: "message",
    name: "approval",
    until: null,
  });
  expect((await run("job 2")).stdout).toMatch(/the sleep "rest", until .* \(in 2h\)/);
  expect((await run("job 3")).stdout).toMatch(/^Postponed +1 time$/m);
});

test("run says what a job has stopped at, and not that it was cancelled", async () => {
  const module = 'export const tasks = { approve: (_, ctx) => ctx.waitFor("approval") };';
  const { run, path } = project({ "tasks.mjs": module });
  await run("enqueue approve");
  expect(await run(`run 1 --tasks ${path("tasks.mjs")}`)).toMatchObject({
    code: 1,
    stderr: 'Job 1 waits for the message "approval", with no limit\n',
  });
});

test("send says why a message is not taken", async () => {
  const { run, json, queue } = await start();
  for (const task of ["approve", "late", "echo"]) await queue.enqueue(task);
  await queue.drain();
  expect(await json("send 1 approval")).toEqual({ id: "1", sent: "approval" });
  for (const [args, code, words] of [
    ["send 1 approval 2", 4, "already has a message"],
    ["send 2 approval", 4, "has timed out"],
    ["send 3 approval", 4, "has ended (finished)"],
    ["send 9 approval", 3, "no job 9"],
    ["send 1 other yes", 2, "The message is not valid JSON"],
  ]) {
    expect(await run(args)).toEqual({ code, stdout: "", stderr: expect.stringContaining(words) });
  }
});

test("locks names holds in plain words, and unlock ends one by its task or key", async () => {
  const { run, json, queue } = await start();
  await queue.enqueue("limited", "key", { key: 'a"b' });
  await queue.enqueue("limited", "all");
  await queue.drain();
  expect((await run("locks")).stdout).toMatch(/holds the key "a"b"\n.*holds the task "limited"/);
  expect((await json("locks"))[0].hold).toEqual({ on: "key", name: 'a"b' });
  for (const args of ["unlock", "unlock x --task limited"]) expect((await run(args)).code).toBe(2);
  expect((await run('unlock --key a"b')).stderr).toContain("stay delayed");
  expect(await json("unlock --task limited")).toEqual({ released: 1 });
  expect((await run("unlock --task limited")).code).toBe(3);
  expect(await queue.locks()).toEqual([]);
});

test("--key and --unique choose jobs to list, cancel, retry and remove", async () => {
  const { json, queue } = await start();
  for (const flag of ["--key a", "--key b", "--unique a"]) await json(`enqueue echo 1 ${flag}`);
  expect((await json("jobs --key a --key b")).total).toBe(2);
  expect(await json("cancel --key a")).toEqual({ cancelled: 1 });
  expect(await json("retry --key b --state cancelled")).toEqual({ retried: 0 });
  expect(await json("retry --key a --state cancelled")).toEqual({ retried: 1 });
  expect(await json("remove --unique a")).toEqual({ removed: 1 });
  expect((await queue.jobs()).jobs.map(({ key }) => key)).toEqual(["b", "a"]);
});

test("--unique-for finds a job that has ended, and needs --unique in the mode keep", async () => {
  const { run, json, queue } = await start();
  const enqueue = "enqueue echo 1 --unique a --unique-for 1h";
  const { id } = await json(enqueue);
  await queue.drain();
  expect(await json(enqueue)).toMatchObject({ id, isNew: false });
  expect((await run("enqueue echo --unique-for 1h")).stderr).toContain("needs --unique");
  expect((await run(`${enqueue} --unique-mode rerun`)).stderr).toContain("only with");
});

test("--max-postponements applies to enqueue, retry and schedule add", async () => {
  const { json, queue } = await start();
  await json("enqueue limited --max-postponements 0");
  await queue.drain();
  expect(await json("job 1")).toMatchObject({ state: "failed", error: { code: "RESTART_LIMIT" } });
  await json("retry 1 --max-postponements 1");
  await queue.drain();
  expect(await json("job 1")).toMatchObject({ state: "waiting", postponements: 1 });
  await json("schedule add often limited --every 1 --max-postponements 0");
  await queue.work();
  await expect.poll(async () => (await queue.stats()).failed).toBeGreaterThan(0);
});
