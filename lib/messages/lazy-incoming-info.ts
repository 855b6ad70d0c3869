import type { IncomingInfo } from './envelope.js';

/** A signal costs more than a hook that does nothing, so it is made only when a hook asks for it. */
export class LazyIncomingInfo implements IncomingInfo {
  readonly #reader: { readonly signal: AbortSignal };

  constructor(
    readonly kind: IncomingInfo['kind'],
    readonly queue: string | undefined,
    reader: { readonly signal: AbortSignal },
  ) {
    this.#reader = reader;
  }

  // A getter in an object literal would give each message a hidden class of its own, which the collector pays for.
  get signal(): AbortSignal {
    return this.#reader.signal;
  }
}
