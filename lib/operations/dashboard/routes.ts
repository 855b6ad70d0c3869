import { consumerRoutes } from './consumer-routes.js';
import { outboxRoutes } from './outbox-routes.js';
import { parkedRoutes } from './parked-routes.js';
import type { Route } from './route.js';
import { sagaRoutes } from './saga-routes.js';

/** The routes under `<path>/api`, by name, but for `status`. */
export const routes: Record<string, Route> = {
  ...parkedRoutes,
  ...consumerRoutes,
  ...outboxRoutes,
  ...sagaRoutes,
};
