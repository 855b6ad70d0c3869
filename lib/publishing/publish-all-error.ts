import { brand } from '../primitives/brand.js';
import { RabbitError } from '../primitives/errors.js';

/**
 * An awaited `publishAll` rejects with this when any message failed. The other messages were still sent. `code` is
 * that of the first failure, and `maybeDelivered` is `false` only when no message at all arrives.
 */
export class PublishAllError extends RabbitError {
  override readonly name: string = 'PublishAllError';
  readonly confirmed: number;
  readonly failed: number;
  /** The first ten failures. To see each one with its item, subscribe instead of awaiting. */
  readonly errors: readonly RabbitError[];

  /** @internal */
  constructor({ confirmed, failed, errors, firstIndex, maybeDelivered }: Tally) {
    const first = errors[0]!;
    const counts = `${failed} of ${confirmed + failed} messages failed`;
    super(first.code, `${counts}. The first was item ${firstIndex}: ${first.message}`, {
      cause: first,
      maybeDelivered,
    });
    this.confirmed = confirmed;
    this.failed = failed;
    this.errors = errors;
  }
}
brand(PublishAllError, 'PublishAllError');

const KEPT_ERRORS = 10;

/** Counts the results of one `publishAll`. */
export class Tally {
  confirmed: number = 0;
  failed: number = 0;
  firstIndex: number | undefined;
  maybeDelivered: boolean = false;
  readonly errors: RabbitError[] = [];

  add(index: number, error: RabbitError | undefined): void {
    if (error?.maybeDelivered !== false) this.maybeDelivered = true;
    if (!error) this.confirmed++;
    else if (++this.failed <= KEPT_ERRORS) this.errors.push(error);
    if (error) this.firstIndex ??= index;
  }
}
