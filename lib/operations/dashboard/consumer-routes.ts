import { MAX_AUTHOR_LENGTH, pauseReason } from '../../consuming/consumers.js';
import { name } from '../../primitives/option-parser.js';
import { HttpError } from './http.js';
import { type Route, route, served } from './route.js';

/** With `here`, only the instance that the page names acts, since a load balancer may have chosen another. */
const consumerRoute = (verb: 'pause' | 'resume'): Route =>
  route<{ queue: string; reason?: string; here?: string }>(
    'write',
    { queue: name, reason: pauseReason, here: name },
    ['queue'],
    async ({ queue, reason, here }, call) => {
      const everywhere = here === undefined;
      if (!everywhere && here !== call.instance)
        throw new HttpError(
          409,
          'OTHER_INSTANCE',
          `The request reached ${call.instance}, and not ${here}; try again`,
        );
      call.audit(
        everywhere
          ? `${verb} "${queue}" for every instance`
          : `${verb} the consumer of "${queue}" in ${here}`,
      );
      const consumers = served(call.connection.parts.consumers, 'consumers');
      const note = everywhere && { reason, by: call.by.slice(0, MAX_AUTHOR_LENGTH) };
      await (verb === 'pause'
        ? consumers.pause({ queue }, { everywhere, ...note })
        : consumers.resume({ queue }, { everywhere }));
      return {};
    },
  );

export const consumerRoutes: Record<string, Route> = {
  pause: consumerRoute('pause'),
  resume: consumerRoute('resume'),
};
