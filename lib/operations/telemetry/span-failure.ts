import { type Span, SpanStatusCode } from '@opentelemetry/api';
import { RabbitError, UnreadableError } from '../../primitives/errors.js';
import { errorText, stackFrames } from '../../primitives/logging/text.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { Convention } from './attribute-names.js';

const MAX_MESSAGE_BYTES = 1024;

/** The code of one of our errors, or the class of any other. */
export function errorTypeOf(error: unknown): string {
  if (error instanceof RabbitError) return error.code;
  if (error instanceof UnreadableError) return error.reason;
  return (error instanceof Error && error.constructor.name) || '_OTHER';
}

/** The text of an error that user code made may quote the payload, so `redactPayload` leaves it out. */
export function markFailed(
  span: Span,
  type: string,
  error: unknown,
  { settings, log }: Pick<ExtensionHost, 'settings' | 'log'>,
): void {
  const isOurs = error instanceof UnreadableError || (error instanceof RabbitError && !error.remote);
  const message =
    isOurs || !settings.redactPayload ? log.redactor.excerpt(errorText(error), MAX_MESSAGE_BYTES) : undefined;
  span.setAttribute(Convention.errorType, type);
  span.setStatus({ code: SpanStatusCode.ERROR, message });
  if (error instanceof Error && !isOurs && span.isRecording()) {
    span.recordException({ name: type, message, stack: stackFrames(error) });
  }
}
