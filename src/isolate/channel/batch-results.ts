// A call of `runMany` fails single jobs by returning errors among its results. Structured clone would
// strip those of their class and fields, so they travel apart.
import { decode, encodeThrown, isError } from "../../base/index.js";

type PackedResults = [results: unknown, errors: Array<[index: number, encoded: string]>];

/** What a runner sends for the return value of `runMany`. */
export function packBatchResults(results: unknown): PackedResults {
  if (!Array.isArray(results)) return [results, []];
  const errors: PackedResults[1] = [];
  const values = Array.from(results, (result, index) => {
    if (!isError(result)) return result;
    errors.push([index, encodeThrown(result)]);
    return undefined;
  });
  return [values, errors];
}

/** Undoes `packBatchResults`. */
export function unpackBatchResults(packed: unknown): unknown {
  const [results, errors] = packed as PackedResults;
  for (const [index, encoded] of errors) (results as unknown[])[index] = decode(encoded);
  return results;
}
