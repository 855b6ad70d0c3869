import { isObject } from '../messages/options/option-parser.js';
import { DeniedError, RpcError, UnreadableError } from '../primitives/errors.js';
import { errorText } from '../primitives/logging/text.js';
import { isHttpException, isRpcException } from '../rpc/server/reply-encoder.js';

const INVALID_STATUSES: readonly number[] = [400, 422];
const MAX_COMPLAINTS = 5;

/** Carries a guard's or a pipe's "no" to the filters, which see what was `thrown`, and on to the pipeline. */
export class Refusal {
  constructor(
    readonly thrown: unknown,
    readonly failure: DeniedError | UnreadableError,
  ) {}
}

export function denial(guard: object, thrown: unknown, why: string = errorText(thrown)): Refusal {
  return new Refusal(thrown, new DeniedError(`${guard.constructor.name}: ${why}`, { cause: thrown }));
}

/** A pipe may also fail because a database is away, and then another attempt can succeed. */
export function pipeFailure(thrown: unknown, isRpc: boolean): unknown {
  const complaints = complaintsIn(thrown, isRpc);
  if (!complaints) return thrown;
  const text = complaints.slice(0, MAX_COMPLAINTS).map(errorText).join('; ');
  return new Refusal(thrown, new UnreadableError('invalid', `a pipe refused it: ${text}`));
}

function complaintsIn(thrown: unknown, isRpc: boolean): unknown[] | undefined {
  // A caller gets the code that the pipe chose.
  if (thrown instanceof RpcError || isRpcException(thrown)) return isRpc ? undefined : [thrown];
  if (isHttpException(thrown)) {
    if (!INVALID_STATUSES.includes(thrown.getStatus())) return undefined;
    const response = thrown.getResponse();
    return isObject(response) && Array.isArray(response.message) ? response.message : [thrown];
  }
  // What Zod and its like throw.
  const issues = (thrown as { issues?: unknown } | null | undefined)?.issues;
  return Array.isArray(issues) ? issues : undefined;
}
