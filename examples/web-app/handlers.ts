// Adds a handler to each shared definition. Only the worker and the tests import this.
import type { TaskContext } from "jobwarden/queue";
import type { Database } from "./database.js";
import { tasks } from "./tasks.js";

export interface Services {
  db: Database;
  sendMail(to: string, subject: string): Promise<void>;
}

export const handlers = {
  welcome: {
    ...tasks.welcome,
    async run({ email }: { email: string }, { app, step }: TaskContext<Services>) {
      // If the update below fails, the next attempt does not send the mail again.
      await step("send", () => app.sendMail(email, "Welcome"));
      await app.db
        .updateTable("users")
        .set({ welcomed_at: new Date().toISOString() })
        .where("email", "=", email)
        .execute();
    },
  },
};
