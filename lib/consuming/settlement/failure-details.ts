import type { Redactor } from '../../primitives/logging/redactor.js';
import { cutToBytes, errorText, stackFrames } from '../../primitives/logging/text.js';

/** What helps to find the cause of a failure, besides the error's own message. */
export interface FailureDetails {
  readonly handler?: string;
  readonly errorClass?: string;
  /** The chain of `cause`s, one on each line, the nearest first. */
  readonly causes?: string;
  /** The first frames of the error's stack, one on each line. */
  readonly stack?: string;
}

const MAX_CAUSES = 5;
const MAX_CAUSE_BYTES = 256;
const STACK_FRAMES = 5;
const MAX_STACK_BYTES = 1024;
const CONNECTION_CODES: ReadonlySet<unknown> = new Set([
  'ECONNREFUSED',
  'ECONNRESET',
  'ETIMEDOUT',
  'EHOSTUNREACH',
  'ENETUNREACH',
  'ENOTFOUND',
  'EAI_AGAIN',
  'UND_ERR_CONNECT_TIMEOUT',
]);

export function detailsOf(error: unknown, redactor: Redactor): FailureDetails {
  if (!(error instanceof Error)) return {};
  try {
    const frames = stackFrames(error)
      ?.split('\n')
      .slice(1, STACK_FRAMES + 1);
    return {
      errorClass: classOf(error),
      causes:
        causesOf(error)
          .map((cause) => describeCause(cause, redactor))
          .join('\n') || undefined,
      stack: frames && cutToBytes(frames.map((frame) => frame.trim()).join('\n'), MAX_STACK_BYTES),
    };
  } catch {
    // A getter of the user's error threw. The message must be settled all the same.
    return {};
  }
}

/** Whether the error, or one of its causes, is Node's for a peer that cannot be reached. */
export function isConnectionError(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  try {
    return [error, ...causesOf(error)].some((one) => CONNECTION_CODES.has((one as { code?: unknown }).code));
  } catch {
    // A getter of the user's error threw.
    return false;
  }
}

function causesOf(error: Error): unknown[] {
  const chain: unknown[] = [error];
  for (let next = error.cause; next !== undefined && next !== null; next = (next as Error).cause) {
    if (chain.includes(next) || chain.push(next) > MAX_CAUSES) break;
  }
  return chain.slice(1);
}

function describeCause(cause: unknown, redactor: Redactor): string {
  const text = redactor.excerpt(errorText(cause), MAX_CAUSE_BYTES).replaceAll('\n', ' ');
  if (!(cause instanceof Error)) return text;
  const { code } = cause as { code?: unknown };
  const coded = typeof code === 'string' && !text.includes(code) ? ` [${code}]` : '';
  return cutToBytes(`${classOf(cause)}${coded}: ${text}`, MAX_CAUSE_BYTES);
}

/** A subclass rarely sets `name`, and an error that only sets `name` has the class `Error`. */
function classOf({ constructor, name }: Error): string {
  return cutToBytes(String(constructor.name === 'Error' ? name : constructor.name || name), MAX_CAUSE_BYTES);
}
