import type { Deadlines } from '../../async/deadlines.js';
import { UnreadableError } from '../../message/errors.js';
import { leave } from '../../collections/fifo.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { ConsumingDeps } from './consuming-deps.js';

const DEFAULT_VALIDATION_MS = 300_000;

/** Decodes and validates a delivery's body. Gives the payload or a promise of it; fails with `UnreadableError`. */
export function readPayload(delivery: Delivery, handler: Handler, deps: ConsumingDeps): unknown {
  const { reader, format } = handler.readerFor?.(delivery.exchange, delivery.routingKey) ?? handler;
  const { body, properties } = delivery.message;
  const decoded = delivery.envelope
    ? structuredClone(delivery.envelope.data)
    : deps.codecs.decode(body, properties, format);
  // A retry or a parked copy needs the bytes as they came, whatever the handler does to its own.
  const value = decoded === body ? Buffer.from(body) : decoded;
  return reader.check ? reader.check(value, deps.redactPayload) : value;
}

/** An asynchronous rule may wait on anything, and holds up the messages behind it. */
export function boundValidation(
  pending: Promise<unknown>,
  handler: Handler,
  deadlines: Deadlines,
): Promise<unknown> {
  const timeoutMs = handler.settings.timeoutMs || DEFAULT_VALIDATION_MS;
  return new Promise((resolve, reject) => {
    const deadline = deadlines.set(timeoutMs, {
      expire: () =>
        reject(new UnreadableError('invalid', `the validation did not end within ${timeoutMs} ms`)),
    });
    pending.then(
      (payload) => (leave(deadline), resolve(payload)),
      (error: unknown) => (leave(deadline), reject(error)),
    );
  });
}
