import fc from "fast-check";
import { expect, test } from "vitest";
import { readEntries } from "../../src/cli/input/input-file.js";

const INPUTS = [{ name: 'Zoë, "Z" [1]', n: 1.5 }, [1, 2], "日本 🎉", null];
const LINES = INPUTS.map((input) => JSON.stringify(input)).join("\n");
const inputsOf = (bytes, name = "f") =>
  readEntries(Buffer.from(bytes), name).map(({ input }) => input);
const utf16 = (text) => Buffer.from(text, "utf16le");

test.each([
  ["a byte-order mark", (text) => `\ufeff${text}`],
  ["CRLF", (text) => `${text}\n`.replaceAll("\n", "\r\n")],
  ["CR alone", (text) => text.replaceAll("\n", "\r")],
  ["blank lines", (text) => `\n \n${text.replaceAll("\n", "\n\t\n")}\n\n`],
  ["Ctrl-Z at its end", (text) => `${text}\r\n\x1a`],
  ["UTF-16LE", (text) => utf16(`\ufeff${text}`)],
  ["UTF-16BE", (text) => utf16(`\ufeff${text}`).swap16()],
  ["UTF-16LE and no mark", utf16],
  ["UTF-16BE and no mark", (text) => utf16(text).swap16()],
])("a file with %s gives the same inputs, as lines and as an array", (_, save) => {
  expect(inputsOf(save(LINES))).toEqual(INPUTS);
  expect(inputsOf(save(JSON.stringify(INPUTS, null, 2)))).toEqual(INPUTS);
});

test("any array is read as JSON.parse reads it", () => {
  const value = fc.jsonValue().filter((one) => !/\d{16}/.test(JSON.stringify(one)));
  const property = fc.property(fc.array(value), fc.nat(2), (inputs, indent) => {
    const text = JSON.stringify(inputs, null, indent);
    expect(inputsOf(text)).toEqual(JSON.parse(text));
  });
  fc.assert(property, { seed: 7, numRuns: 200 });
});

test("lines that hold arrays are one input each, and a lone one is if the file is .jsonl", () => {
  expect(inputsOf("[1]\n[2]\n")).toEqual([[1], [2]]);
  expect(inputsOf("[1,2]\n", "f.jsonl")).toEqual([[1, 2]]);
  expect(inputsOf("[1,2]\n", "f.json")).toEqual([1, 2]);
});

test.each([
  ['1\r\n\r\n{"a":\r\n', "Line 3 of f is not valid JSON"],
  ['{\n  "a": 1\n}', "one whole value on each line"],
  ["[\n1,\n\nnope\n]", "Line 4 of f (item 2) is not valid JSON"],
  ["[\n1,\n]", "Line 2 of f (item 2) is missing"],
  ['[\n1,\n{"a": 2', "Line 3 of f begins something that is never closed"],
  ["[\n1\n]\n2", "Line 4 of f does not belong to the array"],
  ['1\n{"id": 12345678901234567891}', "Line 2 of f has the number 12345678901234567891"],
  ["1e999", "would be rounded"],
  [Buffer.from('"a"\n"é"', "latin1"), "Line 2 of f is not UTF-8"],
  [Buffer.from([0xff, 0xfe, 0, 0, 0x31, 0, 0, 0]), "neither UTF-8 nor whole UTF-16"],
])("the bad file %j is refused with its cause", (bytes, message) => {
  expect(() => inputsOf(bytes)).toThrow(message);
});

test("long digits in text, in a fraction or in a number that keeps them are no mistake", () => {
  expect(inputsOf('"12345678901234567891"\n0.12345678901234567891\n1700000000000000')).toEqual([
    "12345678901234567891",
    0.12345678901234568,
    1700000000000000,
  ]);
});
