/**
 * The situations that the histories must reach. Otherwise a check could pass only because it never
 * applied.
 */
export const SITUATIONS = [
  "an enqueue was merged in mode keep",
  "an enqueue was merged in mode debounce",
  "an enqueue was merged in mode rerun",
  "a job ran with a later enqueue's input",
  "a job ended: EXPIRED",
  "a job ended: PARENT_FAILED",
  "a job ended: cancelled with its maker",
  "a parent's retry revived a job",
  "run gave an ended job one attempt, which failed",
  "a schedule fired",
  "a schedule fired after its task changed",
  "a tick was skipped",

  "a job started before its expiry",
  "a job was prefetched",
  "a key's concurrency was used up",
  "a key's rate was used up",
  "a task's concurrency was used up",
  "a task's rate was used up",
  "a series's concurrency was used up",
  "a job was retried while its cancelled handler had a key",
  "a job was removed while its cancelled handler had a key",
  "a busy worker stopped gracefully",
  "a busy worker stopped with grace 0",

  "an attempt followed a finished step",
  "an attempt followed a step that finished after its neighbour threw",
  "a child was awaited",
  "a later attempt found its child",
  "a handler read a parent's result",
  "a job was pruned",
  "pruning kept a parent",
  "pruning kept a child",

  "a ready job waited while another started",
  "enqueue was refused",
  "cancel was refused",
  "retry was refused",
  "remove was refused",
  "run was refused",
  "run was refused for an ended job",

  "the metrics counted an end",
];
