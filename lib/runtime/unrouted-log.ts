import type { Log } from '../primitives/logging/log.js';

const MAX_ROUTES = 1000;

/** Warns once for each exchange and event whose messages no queue takes. */
export function unroutedLog(log: Log): (exchange: string, event: string) => void {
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
