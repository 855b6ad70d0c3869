import { name } from '../../primitives/option-parser.js';
import { type Route, route } from './route.js';

export const ageRoutes: Record<string, Route> = {
  /** Replies with a stream of events, whose result is the `ParkedAges` of the work queue's whole poison queue. */
  ages: route<{ queue: string }>('scan', { queue: name }, ['queue'], async ({ queue }, call) => {
    const { connection, operations, response, by } = call;
    const { host } = connection.parts;
    const location = await connection.locationOf(queue);
    const info = { verb: 'read', isWrite: false, connection: host.name, queue, by, ...location };
    return operations.run(info, response, ({ signal }) => host.poison.ages(queue, { ...location, signal }));
  }),
};
