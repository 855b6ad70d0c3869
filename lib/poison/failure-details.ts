import { Header } from '../message/header-names.js';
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
  return {
    errorClass: text(headers[Header.poisonErrorClass]),
    errorCauses: text(headers[Header.poisonCauses])?.split('\n') ?? [],
    stack: text(headers[Header.poisonStack]),
    handler: text(headers[Header.poisonHandler]),
  };
}
