import { Hono } from "hono";
import type { Queue } from "jobwarden/queue";
import type { Database } from "./database.js";
import { signUp, type tasks } from "./tasks.js";

export function createRoutes(db: Database, queue: Pick<Queue<typeof tasks>, "enqueue">): Hono {
  const app = new Hono();

  app.post("/sign-up", async (c) => {
    const { data: user } = signUp.safeParse(await c.req.json().catch(() => undefined));
    if (!user) return c.json({ error: "Send JSON with an email address" }, 400);

    // The user and the job are stored together, or not at all.
    const job = await db.transaction().execute(async (transaction) => {
      const added = await transaction
        .insertInto("users")
        .values(user)
        .onConflict((conflict) => conflict.doNothing())
        .returning("email")
        .executeTakeFirst();
      return added && queue.enqueue("welcome", user, { transaction });
    });
    return job ? c.json({ job: job.id }, 201) : c.json({ error: "Already signed up" }, 409);
  });

  app.get("/users", async (c) => c.json(await db.selectFrom("users").selectAll().execute()));
  return app;
}
