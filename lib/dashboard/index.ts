export { RabbitDashboardModule } from './dashboard-module.js';
export type { RabbitDashboardOptions } from './dashboard-options.js';
