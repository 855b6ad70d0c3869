import type { IncomingInfo } from './envelope.js';

/** A signal costs more than a hook that does nothing, so it is made only when a hook asks for it. */
export class LazyIncomingInfo implements IncomingInfo {
  readonly #controller: () => AbortController;

  constructor(
    readonly kind: IncomingInfo['kind'],
    readonly queue: string | undefined,
    controller: () => AbortController,
  ) {
    this.#controller = controller;
  }

  // A getter in an object literal would give each message a hidden class of its own, which the collector pays for.
  get signal(): AbortSignal {
    return this.#controller().signal;
  }
}
