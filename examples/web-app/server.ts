// The web process. It enqueues jobs and runs none.
import { once } from "node:events";
import { serve } from "@hono/node-server";
import { createDashboard } from "jobwarden/dashboard";
import { createQueue } from "jobwarden/queue";
import { openDatabase } from "./database.js";
import { createRoutes } from "./routes.js";
import { stopRequested } from "./signals.js";
import { tasks } from "./tasks.js";

const { db, store } = await openDatabase({ migrate: false });
const queue = await createQueue({ store, tasks });

// This server listens only on loopback. A public one has to check who is asking.
const dashboard = createDashboard({ queue, authorize: () => true });
const app = createRoutes(db, queue).mount("/admin/jobs", dashboard.fetch);
const address = { hostname: "127.0.0.1", port: Number(process.env.PORT ?? 3000) };
const server = serve({ ...address, fetch: app.fetch }, ({ port }) => {
  console.log(`Listening on http://127.0.0.1:${port}, with the dashboard at /admin/jobs`);
});

await stopRequested;
// The requests in progress end first, since they still need the queue and the database.
await once(server.close(), "close");
await dashboard.close();
await queue.close();
await db.destroy();
console.log("The server has stopped");
