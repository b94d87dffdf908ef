// The model's record of a pool, pipeline, isolate or supervisor.

export class Service {
  /** The object that jobwarden returned. Undefined for a supervisor that is still starting. */
  ref;
  /** The fake time at which the service was first seen to be stopping. */
  stoppingAt;
  /**
   * The service's supervisor, child id, path and shutdown time. Undefined if it is not supervised.
   */
  childInfo;
  /**
   * For each `stop` and `idle` call that has resolved: the recorder's sequence number at that
   * point, and the jobs that had ended.
   */
  resolved = [];
  /** The attempts that the service has started. */
  attempts = [];

  constructor(app, kind) {
    this.app = app;
    this.kind = kind;
    this.name = `${kind} ${app.services.push(this)}`;
  }

  onError = (error, subject) => this.app.recorder.addReport(this, error, subject);

  get isStopping() {
    const isStopping = this.stoppingAt !== undefined || this.ref?.tree().state.startsWith("stop");
    if (isStopping) this.stoppingAt ??= this.app.time.now;
    return isStopping === true;
  }

  /**
   * The fake time at which the service began to stop, or undefined. A supervisor that is still
   * starting stops with its parent.
   */
  get endingAt() {
    if (!this.ref) return this.childInfo?.supervisor.endingAt;
    return this.isStopping ? this.stoppingAt : undefined;
  }

  /** The handlers that must return before a restart: all except those abandoned before the stop. */
  get restartBlockers() {
    const stoppingAt = this.endingAt ?? this.app.time.now;
    return this.attempts.filter((each) => !each.wasAbandonedBy(stoppingAt));
  }

  /** Calls `stop` or `idle`. */
  async waitFor(method, options?) {
    const { driver, recorder, jobs } = this.app;
    const { error } = await driver.wait(`${method} of ${this.name}`, async () => {
      await this.ref[method](options);
      const ended = jobs.filter(({ ref }) => !ref.isAlive);
      this.resolved.push({ method, sequence: recorder.sequence, jobs: ended });
    });
    recorder.check(!error, `${method} rejected`, error?.message);
  }
}
