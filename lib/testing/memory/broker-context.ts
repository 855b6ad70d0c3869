import { RabbitError } from '../../primitives/errors.js';
import type { MessageHeaders } from '../../messages/message.js';
import type { TestBrokerOptions } from './test-broker-options.js';
import { TaskQueue } from './task-queue.js';
import { VirtualClock } from './virtual-clock.js';
import { transmitTable } from './transmission.js';

/** What all the parts of one in-memory broker share. */
export class BrokerContext {
  readonly taskQueue = new TaskQueue();
  readonly virtualClock: VirtualClock;
  /** Kept as well as thrown, since a handler or a retry may swallow the throw. */
  readonly unmodelledUses: RabbitError[] = [];

  constructor(private readonly options: TestBrokerOptions) {
    this.virtualClock = new VirtualClock(this.taskQueue, options.delays === 'frozen');
  }

  unmodelled(feature: string, remedy: string = 'test that against RabbitMQ'): RabbitError {
    const error = new RabbitError('CONFIG', `The in-memory broker does not model ${feature}; ${remedy}`);
    if (!this.unmodelledUses.some(({ message }) => message === error.message))
      this.unmodelledUses.push(error);
    return error;
  }

  /** The arguments that have an effect. Throws for one whose effect is not modelled. */
  readArguments(
    given: MessageHeaders | undefined,
    modelled: readonly string[],
    what: string,
  ): MessageHeaders {
    const entries = Object.entries(transmitTable(given ?? {})).filter(
      ([key]) => !this.options.ignoreArguments?.includes(key),
    );
    const unknown = entries.find(([key]) => key.startsWith('x-') && !modelled.includes(key))?.[0];
    if (unknown === undefined) return Object.fromEntries(entries.filter(([key]) => modelled.includes(key)));
    throw this.unmodelled(
      `the argument "${unknown}" of ${what}`,
      "test that against RabbitMQ, or list it in the TestBroker's ignoreArguments",
    );
  }
}
