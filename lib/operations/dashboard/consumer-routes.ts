import { MAX_AUTHOR_LENGTH, pauseReason } from '../../consuming/consumers.js';
import { name } from '../../primitives/option-parser.js';
import { HttpError } from './http.js';
import { type Route, route, served } from './route.js';

/**
 * With `here`, only the instance that the page names acts, since a load balancer may have chosen another. The reply has
 * `earlier` when the queue was paused already, and that pause stands.
 */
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
      const { clock, pauses } = call.connection.parts.host;
      const askedAt = clock.now();
      await (verb === 'pause'
        ? consumers.pause({ queue }, { everywhere, ...note })
        : consumers.resume({ queue }, { everywhere }));
      if (verb === 'resume' || !note) return {};
      // The pause is stored by now, so a failure to read it back must not fail the request.
      const stored = await pauses.read(queue).catch(() => undefined);
      if (stored?.at === undefined) return {};
      const isOurs =
        stored.by === note.by &&
        stored.reason === (reason || undefined) &&
        Date.parse(stored.at) >= Math.floor(askedAt);
      return isOurs ? {} : { earlier: stored };
    },
  );

export const consumerRoutes: Record<string, Route> = {
  pause: consumerRoute('pause'),
  resume: consumerRoute('resume'),
};
