import { parseJson } from "../../dashboard/operator/index.js";

/** Parses a JSON value given as an argument, if there is one. `what` is the subject of an error's message. */
export function parseInput(text: string | undefined, what = "The input"): unknown {
  const hint = `Quote it for the shell, as in '{"to": "ann"}' or '"text"'`;
  return text === undefined ? undefined : parseJson(text, what, hint);
}
