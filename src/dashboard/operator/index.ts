// The rules that the dashboard and the command line both follow, so that they tell an operator the same.
// This folder imports nothing else of the dashboard, so a command can use it without loading the server.
export {
  DEFAULT_FAILURE_LIMIT,
  type FailureGroup,
  type Failures,
  groupFailures,
  retryFailureGroup,
} from "./failures.js";
export { describeHold, type Hold, nameHoldLock, readHold } from "./holds.js";
export { JSON_STRING, parseJson } from "./json-text.js";
export { deliverMessage } from "./messages.js";
export { isNever } from "./never.js";
export { sumTaskFigures, type TaskFigures } from "./task-figures.js";
