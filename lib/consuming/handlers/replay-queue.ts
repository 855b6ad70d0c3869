import { createHash } from 'node:crypto';
import { cutToBytes, fitsShort } from '../../primitives/logging/text.js';
import { queueDeclaration } from '../../broker/topology/declaration.js';
import { type QueueRoute, routeInto } from '../../broker/topology/side-queues.js';
import type { QueuePlan } from './queue-plan.js';

const SHORTENED_BYTES = 230;

/**
 * Where a replay for a stream's consumer goes, since every reader would get a copy in the stream itself. Its parked
 * messages name this queue. A consumer that parks nothing has none.
 */
export function replayRoute({
  queue,
  queueKind,
  poison,
  handlers,
  origin,
}: QueuePlan): QueueRoute | undefined {
  if (queueKind !== 'stream' || typeof poison === 'string') return undefined;
  const { serviceName, name: handler } = handlers[0]!;
  const whole = [queue, 'replay', serviceName, handler].filter(Boolean).join('.');
  const digest = (): string => createHash('sha256').update(whole).digest('hex').slice(0, 16);
  const name = fitsShort(whole) ? whole : `${cutToBytes(whole, SHORTENED_BYTES)}.${digest()}`;
  const route = routeInto(name, origin);
  return { ...route, needs: [queueDeclaration(name, undefined, origin), ...route.needs] };
}

export function isReplayQueueOf(stream: string, name: string): boolean {
  return name.startsWith(cutToBytes(`${stream}.replay.`, SHORTENED_BYTES));
}
