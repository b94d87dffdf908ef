import { JobwardenError } from "jobwarden";

/**
 * Wraps a store so that a test can make it fail. While `down` is set, every call is refused.
 * `loseReply(method, when)` simulates a lost reply: the next call of `method` whose result
 * satisfies `when` takes effect, and then rejects.
 */
export function breakable(store) {
  const unavailable = () => new JobwardenError("UNAVAILABLE", "The store is down");
  const losses = new Map();
  const control = {
    down: false,
    calls: [],
    loseReply: (method, when = (_answer) => true) =>
      new Promise((lost) => losses.set(method, { when, lost })),
  };
  const wrap =
    (method) =>
    async (...args) => {
      control.calls.push(method);
      if (control.down) throw unavailable();
      const answer = await store[method](...args);
      const loss = losses.get(method);
      if (!loss?.when(answer)) return answer;
      losses.delete(method);
      loss.lost();
      throw unavailable();
    };
  const methods = Object.keys(store).filter((key) => typeof store[key] === "function");
  const wrapped = Object.fromEntries(methods.map((method) => [method, wrap(method)]));
  return Object.assign(control, {
    store: { ...wrapped, isLocal: false, listen: undefined, close: async () => {} },
  });
}
