// The task definitions, which the server and the worker share. They have no handlers, so the server never
// loads the code that sends mail.
import { defineTask } from "jobwarden/queue";
import { z } from "zod";

export const signUp = z.object({ email: z.email() });

export const tasks = {
  welcome: defineTask({
    schema: signUp,
    queue: "mail",
    unique: ({ email }) => email,
    attempts: 5,
    timeout: "30s",
  }),
};
