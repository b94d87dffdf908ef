import fc from "fast-check";
import { FatalError, JobwardenError } from "jobwarden";
import { expect, test } from "vitest";
import { decode, encode, encodeThrown } from "../../src/base/index.js";

const roundTrip = (value) => decode(encode(value, "The value"));

test("plain JSON is stored as plain JSON", () => {
  const value = { a: [1, "two", null, { b: false }], $type: "x" };
  expect(encode(value, "The value")).toBe(JSON.stringify(value));
});

test("any mix of supported values comes back equal", () => {
  const values = fc.anything({
    key: fc.oneof(fc.string(), fc.constantFrom("$jobwarden", "value", "__proto__", "toJSON")),
    stringUnit: "binary",
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withTypedArray: true,
  });
  const property = fc.property(values, (value) => {
    expect(roundTrip(value)).toEqual(value);
  });
  fc.assert(property, { seed: 7, numRuns: 500 });
});

test("bytes keep their class, and a view only its own part", () => {
  const view = new Uint8Array([1, 2, 3, 4]).subarray(1, 3);
  const value = [Buffer.from("hi"), view, new ArrayBuffer(2), /a/gi, new URL("a:b"), "\0\ud800"];
  expect(roundTrip(value)).toStrictEqual(value);
});

test("an error keeps its name, stack, code, cause and fields", () => {
  class Declined extends RangeError {
    name = "Declined";
    code = 402;
    at = new Date(0);
  }
  const error = new Declined("no", { cause: new AggregateError([new FatalError("x"), 1], "both") });
  const copy = roundTrip(error);
  expect(copy).toBeInstanceOf(RangeError);
  expect(copy).toMatchObject({ name: "Declined", message: "no", code: 402, at: new Date(0) });
  expect(copy.stack).toBe(error.stack);
  expect(copy.cause.errors[0]).toBeInstanceOf(FatalError);
  expect(roundTrip(new JobwardenError("FULL", "x"))).toBeInstanceOf(JobwardenError);
});

test("what cannot be stored is refused, with its place", () => {
  const cyclic = { list: [] };
  cyclic.list.push(cyclic);
  expect(() => encode(cyclic, "The input")).toThrow(/The input .* circular reference at list\.0/);
  expect(() => encode({ a: { b() {} } }, "x")).toThrow(/a function at a\.b/);
  expect(() => encode([Promise.resolve()], "x")).toThrow(/a Promise at 0/);
});

test("size is counted in bytes, and a huge or deep value is refused without being expanded", () => {
  expect(encode("é".repeat(49), "x", 100)).toHaveLength(51);
  expect(() => encode("é".repeat(50), "x", 100)).toThrow(/larger than the limit of 100 bytes/);
  let shared = ["x".repeat(1000)];
  let deep = [];
  for (let level = 0; level < 100; level++) shared = [shared, shared];
  for (let level = 0; level < 100_000; level++) deep = [deep];
  expect(() => encode(shared, "x")).toThrow(/larger than/);
  expect(() => encode(deep, "x")).toThrow(/nested deeper/);
});

test("anything that is thrown can be recorded", () => {
  const tangled = Object.assign(new Error("tangled"), { retry() {} });
  tangled.self = tangled;
  const heavy = Object.assign(new Error("heavy"), { code: "E_BIG", body: Buffer.alloc(1e6) });
  const hostile = new Proxy({}, { get: () => hostile(), getPrototypeOf: () => hostile() });
  const copyOf = (thrown) => decode(encodeThrown(thrown));
  expect(copyOf(tangled)).toMatchObject({ self: "[a circular reference]", retry: "[a function]" });
  expect(copyOf(heavy)).toMatchObject({ message: "heavy", code: "E_BIG" });
  expect(copyOf(new Error("x".repeat(1e7))).message).toMatch(/^x+… \(cut\)$/);
  expect(copyOf(undefined)).toBeUndefined();
  expect(copyOf(hostile)).toBe("An error that could not be read");
});
