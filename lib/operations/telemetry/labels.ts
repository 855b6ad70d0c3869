import type { WireMessage } from '../../messages/message.js';

export const ANONYMOUS = '(anonymous)';
const OTHER = '(other)';
const MAX_VALUES = 200;

/** Names that a broker or a client makes up: temporary queues and reply addresses. */
const GENERATED = /^amq\.(gen-|rabbitmq\.reply-to)|[\da-f]{8}(-?[\da-f]{4}){3}-?[\da-f]{12}/i;

/** The values of one label. Each new one is a new time series, so past a cap they share a name. */
export class Labels {
  private readonly admitted = new Set<string>();

  /** `isFixed` tells the names that are in the app's code, which keep their label whatever came before them. */
  constructor(private readonly isFixed: (value: string) => boolean = () => false) {}

  of(value: string): string {
    if (this.admitted.has(value)) return value;
    if (GENERATED.test(value)) return ANONYMOUS;
    if (this.admitted.size >= MAX_VALUES && !this.isFixed(value)) return OTHER;
    this.admitted.add(value);
    return value;
  }
}

/** The queue, or the exchange. A routing key may hold ids, so it is added only when it is an event's name. */
export function destinationOf({ exchange, routingKey, properties }: WireMessage): string {
  if (exchange === '') return routingKey;
  return properties.type === routingKey ? `${exchange}:${routingKey}` : exchange;
}
