import { expect, test } from "vitest";
import { compileProgram, TYPE_ASSERTIONS } from "../support/compiler.js";

const program = `
import type { Readable } from "node:stream";
import * as Effect from "effect/Effect";
import type { Scope } from "effect/Scope";
import type { Stream } from "effect/Stream";
import { type Job, type JobwardenError, type Pool, pipeline } from "jobwarden";
import { perform, through } from "jobwarden/effect";

${TYPE_ASSERTIONS}

const sized = () => pipeline<string>().stage("size", async (text) => text.length);
is<Job<number, string>>()(sized().push(""));
is<Job<boolean, string>>()(sized().stage("effect", (n) => Effect.succeed(n > 0)).push(""));
is<Job<number | undefined, string>>()(sized().filter("f", async (n) => n > 0).push(""));
is<Job<1 | undefined, string>>()(sized().filter("f", (n): n is 1 => n === 1).push(""));
is<Job<number[] | undefined, string>>()(sized().filter("f", Boolean).batch(1, 1).push(""));
is<Job<string[], string>>()(sized().split("s", async (n) => [String(n)]).filter("f", Boolean).push(""));
is<Job<number[], string>>()(sized().split("s", async function* (n) { yield n; }).push(""));
declare const stream: Readable;
sized().split("s", () => stream).run(stream);
// @ts-expect-error
sized().push(1);
// @ts-expect-error
sized().stage("wrong", (text: string) => text);
// @ts-expect-error
sized().stage("key", String, { key: (text: string) => text });
// @ts-expect-error
sized().split("one", async (n) => n);
// @ts-expect-error
sized().split("letters", (n) => String(n));

declare const pool: Pool;
declare const work: Effect.Effect<number, "bad", Date | Scope>;
declare const texts: Stream<string, "bad", Date>;
is<Effect.Effect<number, "bad" | JobwardenError, Date>>()(perform(pool, work));
is<Effect.Effect<number, "bad" | JobwardenError, Date>>()(perform(pool, () => work));
is<Stream<number, "bad" | JobwardenError, Date>>()(texts.pipe(through(sized())));
`;

test("types follow an item through the stages, and into Effects and Streams", async () => {
  expect(await compileProgram(program)).toMatchObject({ code: 0, stdout: "" });
});
