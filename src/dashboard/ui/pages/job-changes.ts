/** What can be done to jobs: to which, in what words, and what the user should know first. */
const CHANGES = {
  retry: {
    past: "Retried",
    states: ["waiting", "finished", "failed", "cancelled"],
    warning:
      "Each starts afresh with all its attempts, even if it has finished. Running jobs are left alone.",
  },
  cancel: {
    past: "Cancelled",
    states: ["waiting", "running"],
    warning:
      "Running jobs are aborted, and children that depend on them fail. Jobs that have ended are left alone.",
  },
  remove: {
    past: "Removed",
    states: ["waiting", "finished", "failed", "cancelled"],
    warning: "Inputs, results and errors are deleted for good. Running jobs are left alone.",
  },
};

/** The changes that suit a job in any of these states. */
export function changesFor(states: readonly string[]) {
  return (["retry", "cancel", "remove"] as const)
    .map((verb) => ({ verb, ...CHANGES[verb] }))
    .filter((change) => change.states.some((state) => states.includes(state)));
}
