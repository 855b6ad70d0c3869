import { AsyncLocalStorage } from 'node:async_hooks';
import { Logger } from '@nestjs/common';
import { firstValueFrom } from 'rxjs';
import type { Invoke } from '../consuming/handlers/handler-wrappers.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import { isContract } from '../messages/contracts/contract.js';
import type { RabbitMiddleware } from '../messages/envelope.js';
import { ignore } from '../primitives/waiting.js';
import type { Environment } from '../runtime/assembly.js';
import type { AddedConsumer, ExtensionHost } from '../runtime/extension.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import { Runtime } from '../runtime/runtime.js';
import { Dialect } from './dialect.js';

/** With the highest priority and room to spare, a stub gets every request, even beside the app's own handler. */
const OUTRANKING = { priority: 2 ** 31 - 1, concurrency: 10_000 };
/** For a call that a stub is still answering when it is replaced. */
const REPLACED_GRACE_MS = 1000;

/** The stubs that share one queue. */
interface StubbedQueue {
  readonly handlers: ReadonlyMap<string, DiscoveredHandler>;
  readonly plan: QueuePlan;
  readonly consumer: AddedConsumer;
}

/** A service beside the app whose RPC handlers are a test's functions. They run on the real pipeline. */
export class Stubs {
  readonly runtime: Runtime;
  private readonly queues = new Map<string, StubbedQueue>();
  private readonly started: Promise<void>;

  constructor(app: ExtensionHost, environment: Environment) {
    const { names, codecs, maxMessageBytes } = app.settings;
    const logger = new Logger('RabbitStub');
    const sink = {
      log: ignore,
      warn: ignore,
      error: (line: string, stack?: string) => logger.error(line, stack),
    };
    const options = {
      names: Object.fromEntries(names),
      codecs,
      maxMessageBytes,
      middleware: [envelopeHooksOf(app)],
      startup: 'background',
      shutdownTimeoutMs: 0,
    };
    this.runtime = new Runtime(app.name, options, new AsyncLocalStorage(), sink, environment);
    this.runtime.plan([], []);
    // A stub must be consuming when `stubRpc` resolves, unless the test has started an outage.
    const firstTry = firstValueFrom(this.runtime.broker.connection.changes$);
    this.started = Promise.all([this.runtime.connect(), firstTry]).then(() => this.runtime.startConsuming());
  }

  /** Replaces the stub of the same target. Throws `CONFIG` for a target that no handler could have. */
  put(destination: unknown, invoke: Invoke): StubbedQueue {
    const { exchange, routingKey, pattern } = new Dialect(this.runtime).target(destination);
    const queue = exchange === '' ? routingKey : `stub.${exchange}`;
    const label = `The stub of ${[exchange, routingKey, JSON.stringify(pattern)].filter(Boolean).join(' ')}`;
    const source = isContract(destination)
      ? { source: destination, options: OUTRANKING }
      : {
          source: {
            ...OUTRANKING,
            queue,
            ...(exchange !== '' && { bindings: [{ exchange, routingKeys: [routingKey] }] }),
            ...(pattern !== undefined && { dialect: 'nest', pattern }),
          },
        };
    const before = this.queues.get(queue);
    const handlers = new Map(before?.handlers).set(label, { kind: 'rpc', label, invoke, ...source });
    const plan = this.runtime.planQueue([...handlers.values()]);
    void before?.consumer.remove(REPLACED_GRACE_MS);
    const stubbed = { handlers, plan, consumer: this.runtime.addConsumer(plan) };
    this.queues.set(queue, stubbed);
    return stubbed;
  }

  async start(consumer: AddedConsumer): Promise<void> {
    await this.started;
    await consumer.start();
  }
}

/** A stub must read and write bodies as the app does, for example when they are encrypted. */
function envelopeHooksOf(app: ExtensionHost): RabbitMiddleware {
  return {
    outgoing: (envelope, info) => app.middleware.outgoing?.(envelope, info),
    incoming: (envelope, info) => app.middleware.incoming?.(envelope, info),
  };
}
