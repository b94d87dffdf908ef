// The web dashboard, Prometheus metrics and the health check. Read create-dashboard.ts first, then
// http/app.ts for the routes. ui/ is the browser's code, which scripts/build.js bundles.

export { createDashboard, type Dashboard, type DashboardOptions } from "./create-dashboard.js";
export { createMetrics, type Metrics } from "./metrics/create-metrics.js";
export { type DashboardServer, type ServeOptions, serveDashboard } from "./serve.js";
