import type { ConnectionRole, Notify } from '../messages/notices.js';
import type { Log } from '../primitives/logging/log.js';

/** Logs what happens to the connections. A long outage gives one line for each cause, not for each try. */
export function noticeLog(log: Log): Notify {
  const lastCause = new Map<ConnectionRole, string>();
  const logUnrouted = unroutedLog(log);
  return (notice) => {
    switch (notice.type) {
      case 'connected':
        lastCause.delete(notice.role);
        return log.info(`The ${notice.role} connection to ${notice.endpoint} is open`);
      case 'disconnected':
        lastCause.set(notice.role, notice.error.message);
        return log.warn(`The ${notice.role} connection is down: ${notice.error.message}`);
      case 'recovering':
        if (lastCause.get(notice.role) === notice.error.message) return;
        lastCause.set(notice.role, notice.error.message);
        return log.warn(`The ${notice.role} connection did not open: ${notice.error.message}`);
      case 'blocked':
        return log.warn(`The broker has a resource alarm (${notice.reason}); publishes wait until it ends`);
      case 'unblocked':
        return log.info('The resource alarm has ended');
      case 'channel-error':
        if (notice.role === 'publishing' && notice.error.code === 'TIMEOUT') log.warn(notice.error.message);
        return;
      case 'queue-vanished':
        return log.error(
          `The ${notice.kind} queue "${notice.queue}" has vanished, and any messages that it held are lost. ` +
            'Someone deleted it, or a policy with "expires" did while the app could not keep it alive',
        );
      case 'exchange-vanished':
        return log.warn(
          `The exchange "${notice.exchange}" was deleted. Its events wait ten seconds, while subscribers bind their queues again`,
        );
      case 'unrouted':
        return logUnrouted(notice.exchange, notice.routingKey);
      default:
    }
  };
}

const MAX_ROUTES = 1000;

/** Warns once for each exchange and event whose messages no queue takes. */
function unroutedLog(log: Log): (exchange: string, event: string) => void {
  const warned = new Set<string>();
  return (exchange, event) => {
    const route = `${exchange}\0${event}`;
    if (warned.has(route) || warned.size >= MAX_ROUTES) return;
    warned.add(route);
    log.warn(
      `No queue is bound to the exchange "${exchange}" for the event "${event}", so nobody gets it. ` +
        'Start its subscribers first, or emit with mandatory: true to make this an error',
    );
  };
}
