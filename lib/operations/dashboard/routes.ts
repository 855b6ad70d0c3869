import { ageRoutes } from './age-routes.js';
import { consumerRoutes } from './consumer-routes.js';
import { databaseRoutes } from './database-routes.js';
import { parkedRoutes } from './parked-routes.js';
import type { Route } from './route.js';

/** The routes under `<path>/api`, by name, but for `status`. */
export const routes: Record<string, Route> = {
  ...parkedRoutes,
  ...ageRoutes,
  ...consumerRoutes,
  ...databaseRoutes,
};
