import assert from "node:assert/strict";
import { KEPT_ERRORS } from "../../store/index.js";
import { assertHas, type Checks, keyed, newJob, request } from "./probe.js";

/** One job's life: adding, reporting, changing and removing it. */
export const jobs: Checks = {
  async "a job is read back as it was given"(p) {
    const fields = {
      task: "tâche: 1",
      queue: "{q}*",
      priority: -1.5,
      lax: true,
      unique: "u",
      batch: "b",
      input: '{"b":1,  "a":"\\u0000é😀", "n":12345678901234567890}',
      policy: "{}",
      meta: "[]",
      ...keyed("k'\"", { concurrency: 3, rate: { limit: 2, per: 5000 } }),
      maker: 99,
    };
    const notes: Array<[string, string]> = [
      ["__proto__", "1"],
      ['a.b[0]"', '"x"'],
    ];
    const id = await p.add({ ...fields, notes, runAt: { after: 4e15 }, expires: { at: 8e15 } });
    assert.deepEqual(await p.store.read([id, id + 1000]), {
      now: p.now,
      jobs: [
        {
          id,
          ...fields,
          notes,
          status: "delayed",
          result: null,
          failure: null,
          worker: null,
          spent: 0,
          retries: 0,
          claims: 0,
          losses: 0,
          progress: 0,
          steps: [],
          errors: [],
          parents: [],
          children: [],
          created: p.now,
          runAt: p.now + 4e15,
          expires: 8e15,
          started: null,
          retried: null,
          finished: null,
        },
      ],
    });
  },

  async "ids rise, and are not used again after a removal or a reset"(p) {
    const [first = 0, second = 0] = await p.addMany(2);
    await p.store.remove([second]);
    const third = await p.add();
    await p.store.reset("all");
    assert(first < second && second < third && third < (await p.add()));
  },

  async "a refused insertion adds nothing, and does not affect the others in its write"(p) {
    const bad = { jobs: [newJob(), newJob({ parents: [987_654] })] };
    const [before, refusal, after] = await p.store.enqueue([
      { jobs: [newJob()] },
      bad,
      { jobs: [newJob()] },
    ]);
    assert.deepEqual(refusal, { refused: "unknown-parent", id: 987_654 });
    assert(before && "ids" in before && after && "ids" in after);
    assert.deepEqual(await p.store.list({}, null, 10), [...after.ids, ...before.ids]);
  },

  async "an enqueue that is repeated with its token adds nothing"(p) {
    const insertions = [{ jobs: [newJob(), newJob()] }, { jobs: [newJob({ parents: [987_654] })] }];
    const send = () => p.store.enqueue(insertions, "token");
    const [first, second] = await Promise.all([send(), send()]);
    assert.deepEqual([second, await send()], [first, first]);
    assert.equal((await p.store.count({})).waiting, 2);
  },

  async "a huge insertion arrives whole and in order"(p) {
    const many = Array.from({ length: 5000 }, (_, index) => newJob({ input: String(index) }));
    const [refusal] = await p.store.enqueue([{ jobs: [...many, newJob({ parents: [987_654] })] }]);
    assert.deepEqual(refusal, { refused: "unknown-parent", id: 987_654 });
    const ids = await p.insert({ jobs: many });
    const claimed = await p.claim({ count: 500 });
    assert.deepEqual(
      claimed.map(({ id, input }) => [id, input]),
      ids.slice(0, 500).map((id, index) => [id, String(index)]),
    );
    assertHas(await p.store.count({}), { waiting: 4500, running: 500 });
  },

  async "a claim and its report record the worker, the times and the result"(p) {
    const id = await p.add({ input: "1", policy: "{}", meta: "[]", priority: 2 });
    const created = p.now;
    p.pass(10);
    const [job] = await p.claim();
    assert.deepEqual(job, {
      id,
      claim: 1,
      task: "t",
      queue: "q",
      input: "1",
      priority: 2,
      policy: "{}",
      meta: "[]",
      key: null,
      spent: 0,
      losses: 0,
      runAt: created,
      lender: null,
    });
    p.pass(10);
    assert.equal(await p.finish({ id, claim: 1 }, '"done"'), true);
    assertHas(await p.job(id), { worker: "w", started: created + 10, finished: p.now, claims: 1 });
    const outcome = { id, status: "finished", result: '"done"', failure: null, overdue: false };
    assert.deepEqual(await p.store.outcomes([id, id + 1000]), [outcome]);
  },

  async "a large input and an exact priority reach the worker, among small ones"(p) {
    const inputs = ["1", JSON.stringify("é".repeat(1_000_000)), null];
    const priority = 0.1 + 0.2;
    await p.insert({ jobs: inputs.map((input) => newJob({ input, priority })) });
    const claimed = await p.claim();
    assert(
      claimed.length === 3 &&
        claimed.every((job, index) => job.input === inputs[index] && job.priority === priority),
    );
  },

  async "a retry spends an attempt and keeps the error, and a release does neither"(p) {
    const id = await p.add();
    await p.report(await p.take(id), { type: "retry", error: '"one"', delay: 100 });
    const errors = [{ attempt: 1, at: p.now, worker: "w", error: '"one"' }];
    assertHas(await p.job(id), {
      status: "delayed",
      runAt: p.now + 100,
      retried: p.now,
      result: null,
    });
    p.pass(100);
    await p.report(await p.take(id), { type: "release", delay: 0 });
    assertHas(await p.job(id), { status: "ready", spent: 1, retries: 1, claims: 2, errors });
    await p.report(await p.take(id), { type: "failed", error: '"two"' });
    errors.push({ attempt: 2, at: p.now, worker: "w", error: '"two"' });
    assertHas(await p.job(id), { status: "failed", result: '"two"', spent: 2, retries: 1, errors });
  },

  async "only the latest errors are kept"(p) {
    const id = await p.add();
    for (let attempt = 0; attempt < KEPT_ERRORS + 2; attempt++) {
      await p.report(await p.take(id), { type: "retry", error: "0", delay: 0 });
    }
    const { errors = [] } = (await p.job(id)) ?? {};
    assert.deepEqual([errors.length, errors[0]?.attempt], [KEPT_ERRORS, 3]);
  },

  async "a report sent twice is recorded once and accepted both times"(p) {
    const claim = await p.take(await p.add());
    const detail = { type: "retry", error: "0", delay: 0 } as const;
    assert.equal(await p.report(claim, detail), true);
    await p.take(claim.id);
    assert.equal(await p.report(claim, detail), true);
    assertHas(await p.job(claim.id), { status: "running", spent: 1 });
  },

  async "one call records reports and claims what they free"(p) {
    const [first = 0, second] = await p.addMany(2, keyed("k"));
    const report = { ...(await p.take(first)), type: "finished", result: null } as const;
    const stale = { ...report, id: 987_654 };
    const { accepted, jobs: claimed, now } = await p.store.exchange([stale, report], request());
    assert.deepEqual([accepted, claimed[0]?.id, now], [[false, true], second, p.now]);
  },

  async "notes merge, and a step keeps its first value"(p) {
    const { id, claim } = await p.take(
      await p.add({
        notes: [
          ["a", "1"],
          ["b", "2"],
        ],
      }),
    );
    const applied = await p.store.update([
      {
        id,
        notes: [
          ["a", null],
          ["c", "3"],
        ],
        progress: 12.5,
      },
      { id, claim, notes: [["b", "4"]], step: ["s", "5"] },
      { id, claim, step: ["s", "6"] },
      { id, claim: claim + 1, progress: 99 },
      { id: 987_654, progress: 1 },
    ]);
    assert.deepEqual(applied, [true, true, true, false, false]);
    assertHas(await p.job(id), {
      notes: [
        ["b", "4"],
        ["c", "3"],
      ],
      steps: [["s", "5"]],
      progress: 12.5,
    });
  },

  async "an insertion that is a step happens once, and only under the current claim"(p) {
    const claim = await p.take(await p.add());
    const insertion = { jobs: [newJob(), newJob()], step: { ...claim, name: "fan" } };
    const ids = await p.insert(insertion);
    await p.report(claim, { type: "retry", error: "0", delay: 0 });
    assert.deepEqual(await p.store.enqueue([insertion]), [{ refused: "fenced" }]);
    const again = { ...insertion, step: { ...(await p.take(claim.id)), name: "fan" } };
    assert.deepEqual(await p.store.enqueue([again]), [{ ids, existing: [0, 1] }]);
    assertHas(await p.job(claim.id), { steps: [["fan", JSON.stringify(ids)]] });
  },

  async "cancelling ends waiting and running jobs, and the worker's late writes are refused"(p) {
    const [done = 0, running = 0, waiting = 0] = await p.addMany(3);
    await p.run(done);
    const claim = await p.take(running);
    assert.deepEqual(await p.store.cancel([done, running, waiting, 987_654], '"why"'), [
      running,
      waiting,
    ]);
    assert.deepEqual(await p.store.update([{ ...claim, progress: 5 }]), [false]);
    assert.equal(await p.finish(claim, "1"), false);
    assertHas(await p.job(running), { status: "cancelled", result: '"why"', finished: p.now });
    assert.deepEqual(await p.claim(), []);
  },

  async "cancelling a job cancels those that it made, and theirs"(p) {
    const maker = await p.add();
    const [done = 0, child = 0] = await p.addMany(2, { maker });
    const grandchildren = await p.addMany(1200, { maker: child });
    const stranger = await p.add();
    await p.run(done);
    await p.store.cancel([maker], '"why"');
    await p.expect([done, child, stranger], ["finished", "cancelled", "ready"]);
    assertHas(await p.store.count({ ids: grandchildren }), { cancelled: 1200 });
    assertHas(await p.job(grandchildren.at(-1) ?? 0), { result: '"why"' });
  },

  async "a job that has not started by its expiry fails, and one that has started does not"(p) {
    const expires = { after: 100 };
    const [started = 0, ready = 0] = await p.addMany(2, { expires });
    const delayed = await p.add({ expires, runAt: { after: 200 } });
    await p.report(await p.take(started), { type: "retry", error: "0", delay: 0 });
    p.pass(100);
    assertHas((await p.store.outcomes([ready]))[0], { overdue: true });
    await p.expect([started, ready, delayed], ["ready", "EXPIRED", "EXPIRED"]);
  },

  async "an overdue job is not claimed, however many are ahead of it"(p) {
    await p.addMany(2500, { expires: { after: 10 } });
    p.pass(10);
    assert.deepEqual((await p.store.exchange([], request())).jobs, []);
  },

  async "a retry by hand starts a job afresh with its changes"(p) {
    const id = await p.add({ expires: { after: 50 } });
    const claim = await p.take(id);
    await p.store.update([{ ...claim, progress: 5, step: ["s", "1"] }]);
    assert.deepEqual(await p.store.retry([{ id }, { id: 987_654 }]), [
      { refused: "running" },
      { refused: "missing" },
    ]);
    await p.report(claim, { type: "failed", error: "0" });
    const change = { queue: "other", priority: 7, policy: "{}", lax: true };
    assert.deepEqual(await p.store.retry([{ id, ...change, runAt: { after: 5 } }]), [null]);
    assertHas(await p.job(id), {
      ...change,
      status: "delayed",
      runAt: p.now + 5,
      retried: p.now,
      retries: 1,
      claims: 1,
      spent: 0,
      progress: 0,
      result: null,
      started: null,
      finished: null,
      expires: null,
      steps: [["s", "1"]],
    });
    p.pass(5);
    assert.deepEqual(await p.claimIds({ queues: ["other"] }), [id]);
    await p.finish({ id, claim: 2 });
    await p.store.retry([{ id, expires: { after: 9 } }]);
    await p.store.retry([{ id }]);
    assertHas(await p.job(id), { status: "ready", steps: [], expires: p.now + 9 });
  },

  async "any job but a running one can be removed"(p) {
    const [done = 0, running = 0, waiting = 0] = await p.addMany(3, { notes: [["n", "1"]] });
    await p.run(done);
    await p.take(running);
    const answers = await p.store.remove([done, running, waiting, waiting]);
    assert.deepEqual(answers, [null, { refused: "running" }, null, { refused: "missing" }]);
    assert.deepEqual(await p.store.list({ notes: ["n"] }, null, 10), [running]);
    assert.deepEqual(await p.claim(), []);
  },
};
