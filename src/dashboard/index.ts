export { createDashboard, type Dashboard, type DashboardOptions } from "./create-dashboard.js";
export { createMetrics, type Metrics } from "./metrics/create-metrics.js";
export { type DashboardServer, type ServeOptions, serveDashboard } from "./serve.js";
