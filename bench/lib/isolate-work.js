// The handlers that the isolate suite runs in threads.

export const add = ({ a, b }) => a + b;

export const addToObject = ({ a, b }) => ({ sum: a + b });

/** A fixed amount of work rather than a fixed time, so that a busy parent slows it as it would a real job. */
export function burn({ id, rounds }) {
  let state = id + 1;
  for (let round = 0; round < rounds; round++) state = (Math.imul(state, 48271) + round) | 0;
  return { id, state };
}
