import type { MessageHeaders } from '../message/message.js';

/** What a parked copy says about its error, besides the error's own text. */
export interface FailureDetails {
  readonly errorClass: string | undefined;
  /** Outermost first. */
  readonly errorCauses: readonly string[];
  readonly stack: string | undefined;
  readonly handler: string | undefined;
}

const text = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);

export function failureDetails(headers: MessageHeaders = {}): FailureDetails {
  const causes = headers['X-Poison-Causes'];
  return {
    errorClass: text(headers['X-Poison-Error-Class']),
    errorCauses: (Array.isArray(causes) ? causes : [causes]).flatMap((cause) => text(cause) ?? []),
    stack: text(headers['X-Poison-Stack']),
    handler: text(headers['X-Poison-Handler']),
  };
}
