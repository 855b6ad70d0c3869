import type { QueueOptions } from '../../contracts/queue-options.js';

/** Something that must exist on the broker before a message is written. */
export interface Need {
  readonly kind: 'queue' | 'exchange' | 'binding';
  /** Only what is `assert`ed can be created again. */
  readonly mode: 'assert' | 'check' | 'off';
}

export const NO_NEEDS: readonly Need[] = [];

export interface Detour {
  readonly exchange: string;
  readonly routingKey: string;
  readonly needs: readonly Need[];
}

/** What publishing asks of the topology. */
export interface Destinations {
  isDeclared(needs: readonly Need[]): boolean;
  ensure(needs: readonly Need[]): Promise<void>;
  /** These may be gone from the broker. */
  forget(needs: readonly Need[]): void;
  /** What the broker calls a queue now. */
  presentName(queue: string): string;
  /** Fails with `NOT_FOUND` when it does not exist. */
  checkQueue(queue: string): Promise<unknown>;
}

/** What each kind of destination needs. */
export interface Blueprints {
  queue(name: string, options: QueueOptions | undefined, owner: string): Need;
  eventExchange(name: string, owner: string): Need;
  /** The way into a queue after a wait of at least `delayMs`. */
  delayed(queue: string, delayMs: number): Detour;
}
