/**
 * The actions on jobs: each one's past tense, the states that it applies to, and the warning shown
 * before it.
 */
const JOB_ACTIONS = {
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

/** The actions that apply to a job in any of these states. */
export function getJobActions(states: readonly string[]) {
  return (["retry", "cancel", "remove"] as const)
    .map((verb) => ({ verb, ...JOB_ACTIONS[verb] }))
    .filter((action) => action.states.some((state) => states.includes(state)));
}
