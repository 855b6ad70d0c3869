export { RabbitDashboardModule } from './operations/dashboard/dashboard-module.js';
export type { RabbitDashboardOptions } from './operations/dashboard/dashboard-options.js';
