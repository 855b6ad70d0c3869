import type { MessageHeaders, WireMessage } from '../../messages/message.js';

export type DeathReason = 'rejected' | 'expired' | 'maxlen' | 'delivery_limit';

interface Death extends MessageHeaders {
  queue: string;
  reason: DeathReason;
  count: number;
}

/** The message that leaves `queue` for its dead-letter exchange, with its history in `x-death`. */
export function deadLetterOf(
  message: WireMessage,
  queue: string,
  reason: DeathReason,
  target: { exchange: string; routingKey?: string },
): WireMessage {
  const { expiration, headers: { CC, ...headers } = {}, ...properties } = message.properties;
  const earlier = deathsOf(message);
  const same = earlier.find((death) => death.queue === queue && death.reason === reason);
  const death = {
    queue,
    reason,
    exchange: message.exchange,
    'routing-keys': [message.routingKey, ...((CC ?? []) as string[])],
    time: { '!': 'timestamp', value: Math.floor(Date.now() / 1000) },
    ...(expiration !== undefined && { 'original-expiration': expiration }),
    ...same,
    count: (same?.count ?? 0) + 1,
  };
  const history = {
    'x-first-death-queue': queue,
    'x-first-death-reason': reason,
    'x-first-death-exchange': message.exchange,
    ...headers,
    ...(target.routingKey === undefined && { CC }),
    'x-last-death-queue': queue,
    'x-last-death-reason': reason,
    'x-last-death-exchange': message.exchange,
    'x-death': [death, ...earlier.filter((other) => other !== same)],
  };
  const { exchange, routingKey = message.routingKey } = target;
  return { exchange, routingKey, body: message.body, properties: { ...properties, headers: history } };
}

/** The broker drops a message that comes back to a queue with no consumer's rejection on the way. */
export function wouldCycle(message: WireMessage, queue: string): boolean {
  const deaths = deathsOf(message);
  const at = deaths.findIndex((death) => death.queue === queue);
  return at >= 0 && deaths.slice(0, at + 1).every(({ reason }) => reason !== 'rejected');
}

function deathsOf({ properties }: WireMessage): Death[] {
  const deaths = properties.headers?.['x-death'];
  return Array.isArray(deaths) ? (deaths.filter(Boolean) as Death[]) : [];
}
