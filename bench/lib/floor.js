// The least that any pool must do to run each job in its submitter's async context and under an
// ambient caller. These loops have no other feature, so they bound what jobwarden can reach.
import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";

const ambient = new AsyncLocalStorage();

function runIn(context, handler, input) {
  return context.runInAsyncScope(ambient.run, ambient, {}, handler, input);
}

/** Returns a function that adds one job and gives a thenable, good for one `await`. */
export function bareQueue(size) {
  const waiting = [];
  let next = 0;
  let running = 0;

  class Job extends AsyncResource {
    constructor(handler) {
      super("job");
      this.handler = handler;
      this.isDone = false;
      this.value = undefined;
      this.onValue = undefined;
    }

    // biome-ignore lint/suspicious/noThenProperty: only a thenable can tell that it is awaited
    then(onValue) {
      if (this.isDone) onValue(this.value);
      else this.onValue = onValue;
    }
  }

  function start(job) {
    running++;
    runIn(job, job.handler).then((value) => {
      job.isDone = true;
      job.value = value;
      job.onValue?.(value);
      running--;
      pump();
    });
  }

  function pump() {
    while (running < size && next < waiting.length) start(waiting[next++]);
  }

  return (handler) => {
    const job = new Job(handler);
    if (waiting.push(job) === next + 1) queueMicrotask(pump);
    return job;
  };
}

/** Every item's result, in order. */
export function bareMap(items, handler, size) {
  const context = new AsyncResource("map");
  const results = new Array(items.length);
  let next = 0;
  let done = 0;
  return new Promise((resolve, reject) => {
    const start = () => {
      if (next === items.length) return;
      const index = next++;
      runIn(context, handler, items[index]).then((value) => {
        results[index] = value;
        if (++done === items.length) resolve(results);
        else start();
      }, reject);
    };
    for (let slot = 0; slot < size; slot++) start();
  });
}
