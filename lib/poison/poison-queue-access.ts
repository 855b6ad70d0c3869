import type { Connection } from '../broker/connection/connection.js';
import type { ChannelLender } from '../broker/connection/lenders.js';
import type { QueueStatus } from '../broker/port.js';
import type { DeclareMode } from '../broker/topology/declaration.js';
import {
  poisonQueueName,
  poisonRoute,
  routeInto,
  type SideQueueOrigin,
} from '../broker/topology/side-queues.js';
import type { Topology } from '../broker/topology/topology.js';
import { plannedPoisonQueue, type QueuePlan } from '../consuming/handlers/queue-plan.js';
import type { MessageProperties } from '../messages/message.js';
import { onAbort, WaitGroup } from '../primitives/async.js';
import type { Clock } from '../primitives/clock.js';
import { configError, hasCode, RabbitError, unless } from '../primitives/errors.js';
import type { Redactor } from '../primitives/logging/redactor.js';
import type { Sender } from '../publishing/sending/sender.js';
import { type MessageContent, parkedProperties } from './parked-message.js';
import type { PoisonLocation } from './poison-options.js';
import {
  declaredArguments,
  DEFAULT_QUEUE_ARGUMENTS,
  lengthLimits,
  type LengthLimits,
  type PolicySource,
} from './queue-limits.js';

/** The most copies that are under way at once, and so the most duplicates that a kill can leave. */
export const COPY_WINDOW = 500;
const PATIENCE_MS = 5000;

export interface PoisonDeps {
  readonly clock: Clock;
  readonly channels: ChannelLender;
  readonly publishing: Connection;
  readonly copies: Sender;
  readonly topology: Topology;
  readonly redactor: Redactor;
  readonly timeoutMs: number;
  readonly maxMessageBytes: number;
  /** The plan of a queue that this app consumes. */
  planOf(queue: string): QueuePlan | undefined;
  /** What holds for any other queue. */
  readonly defaults: { readonly via: string; readonly mode: DeclareMode };
}

/** What a queue's declaration says of its delivery limit. A policy's limit cannot be seen over AMQP. */
type DeliveryLimit = 'classic' | 'lifted' | 'first-return' | 'stated' | 'unknown';

/** One work queue's poison queue, and the ways into both. */
export class PoisonQueueAccess {
  readonly poisonQueue: string;
  /** The copies that are neither confirmed nor failed. */
  readonly unconfirmed = new WaitGroup();
  private readonly origin: SideQueueOrigin;

  constructor(
    readonly queue: string,
    location: PoisonLocation,
    readonly deps: PoisonDeps,
    private readonly policies: PolicySource | undefined,
  ) {
    const plan = deps.planOf(queue);
    const { via, mode } = plan?.origin ?? deps.defaults;
    this.poisonQueue = location.poisonQueue ?? (plan ? requirePoisonQueue(plan) : poisonQueueName(queue));
    this.origin = { owner: `The poison queue of "${queue}"`, mode, via: location.republishExchange ?? via };
    if (this.poisonQueue === queue)
      throw configError([`"${queue}" is named as its own poison queue; name the work queue first`]);
  }

  /** Whether the name leaves open that other work queues park there too. */
  get mayBeShared(): boolean {
    return this.poisonQueue !== poisonQueueName(this.queue);
  }

  get mayDeclare(): boolean {
    return this.origin.mode === 'assert';
  }

  async status(): Promise<QueueStatus> {
    const remedy = "give the work queue's name, and name its poison queue if that is not the default one";
    return this.existing(this.poisonQueue, `There is no poison queue "${this.poisonQueue}"; ${remedy}`);
  }

  workQueueStatus(): Promise<QueueStatus> {
    const missing = `There is no queue "${this.queue}" to replay to; start its service first`;
    return this.existing(this.queue, missing);
  }

  async createPoisonQueue(): Promise<void> {
    const needs = poisonRoute(this.poisonQueue, this.origin).needs.filter(({ kind }) => kind === 'queue');
    await this.deps.topology.ensure(needs);
  }

  /** A queue is bound to the republish exchange on first use, which may be this one. */
  async openWayInto(queue: string): Promise<void> {
    const bindings = routeInto(queue, this.origin).needs.filter(({ kind }) => kind === 'binding');
    // An account that may not bind can still use a binding that is there.
    await this.deps.topology.ensure(bindings).catch(unless('ACCESS_REFUSED'));
  }

  /** Resolves once the copy is confirmed and routed. */
  send(queue: string, body: Buffer, properties: MessageProperties): Promise<void> {
    const { copies, timeoutMs } = this.deps;
    const message = { exchange: this.origin.via, routingKey: queue, body, properties, mandatory: true };
    this.unconfirmed.add();
    return new Promise<void>((resolve, reject) => {
      copies.submit({ message, needs: [], timeoutMs, done: (error) => (error ? reject(error) : resolve()) });
    }).finally(() => this.unconfirmed.remove());
  }

  /** Puts a copy into the poison queue, with every header about its failure. */
  park({ body, properties }: MessageContent): Promise<void> {
    return this.send(this.poisonQueue, body, parkedProperties(properties));
  }

  /** The limits beyond which the work queue or the poison queue drops its oldest messages. */
  async lengthLimits(queue: string): Promise<LengthLimits> {
    const policy = await this.policies?.(queue);
    if (policy?.arguments) return lengthLimits(undefined, policy);
    if (this.deps.planOf(queue)?.queueKind === 'stream')
      return lengthLimits({ 'x-queue-type': 'stream' }, undefined);
    return lengthLimits(await declaredArguments(queue, this.deps.topology), policy);
  }

  /**
   * From RabbitMQ 4.3, a quorum queue has strict priorities, among which a message without one has 4. And a
   * delayed-retry policy can make it hide a requeued message for a while.
   */
  get isRabbit43(): boolean {
    const [major = 0, minor = 0] = (this.deps.channels.connection.raw?.serverVersion ?? '')
      .split('.')
      .map(Number);
    return major > 4 || (major === 4 && minor >= 3);
  }

  async deliveryLimit(): Promise<DeliveryLimit> {
    const table = await declaredArguments(this.poisonQueue, this.deps.topology);
    if (!table) return 'unknown';
    const { 'x-queue-type': type = 'classic', 'x-delivery-limit': limit } = table;
    if (type === 'stream') {
      const why = 'whose messages cannot be taken; read it with a stream consumer';
      throw new RabbitError('PRECONDITION_FAILED', `Queue "${this.poisonQueue}" is a stream, ${why}`);
    }
    if (type === 'classic') return 'classic';
    // RabbitMQ 3 takes a negative limit as 0.
    if (Number(limit) <= 0) return 'first-return';
    if (limit === undefined) return 'unknown';
    return limit === DEFAULT_QUEUE_ARGUMENTS['x-delivery-limit'] ? 'lifted' : 'stated';
  }

  /** Why no copy could be written now. The check publishes an empty message whose key names no queue. */
  async whyNotWritable(): Promise<RabbitError | undefined> {
    const { publishing, clock } = this.deps;
    const blocked = (): RabbitError =>
      new RabbitError('TIMEOUT', `Cannot publish: ${publishing.unavailableReason}`);
    if (publishing.unavailableReason !== undefined) return blocked();
    let answer: (obstacle?: RabbitError) => void;
    const answered = new Promise<RabbitError | undefined>((resolve) => (answer = resolve));
    const channel = await publishing.openChannel('plain');
    const watch = publishing.changes$.subscribe((change) => change === 'blocked' && answer(blocked()));
    try {
      const route = { exchange: this.origin.via, routingKey: `warren.probe.${clock.newId()}` };
      channel.publish({ ...route, body: Buffer.alloc(0), properties: {}, mandatory: false });
      channel.prefetch(1).then(
        () => answer(),
        (error: RabbitError) => answer(withRemedy(error)),
      );
      return await answered;
    } finally {
      watch.unsubscribe();
      void channel.close();
    }
  }

  /** Asks the broker again, ever less often, until the answer is as wanted or the time has passed. */
  async pollUntil<T>(
    ask: () => Promise<T>,
    isWanted: (answer: T) => boolean,
    patienceMs: number = PATIENCE_MS,
  ): Promise<T> {
    const { clock } = this.deps;
    const giveUpAt = clock.elapsed() + patienceMs;
    for (let pauseMs = 5; ; pauseMs = Math.min(2 * pauseMs, 250)) {
      const answer = await ask();
      if (isWanted(answer) || clock.elapsed() >= giveUpAt) return answer;
      await this.pause(pauseMs);
    }
  }

  /** Ends early when `signal` aborts or the connection is closed, so that no timer outlives a shutdown. */
  async pause(delayMs: number, signal?: AbortSignal): Promise<void> {
    const { connection } = this.deps.channels;
    if (signal?.aborted || connection.closedBecause !== undefined) return;
    const ended = new AbortController();
    const unwatch = signal && onAbort(signal, () => ended.abort());
    const watch = connection.changes$.subscribe((change) => change === 'closed' && ended.abort());
    await this.deps.clock.sleep(delayMs, ended.signal);
    watch.unsubscribe();
    unwatch?.();
  }

  private async existing(queue: string, missing: string): Promise<QueueStatus> {
    try {
      return await this.deps.topology.checkQueue(queue);
    } catch (cause) {
      throw hasCode(cause, 'NOT_FOUND') ? new RabbitError('NOT_FOUND', missing, { cause }) : cause;
    }
  }
}

function withRemedy(cause: RabbitError): RabbitError {
  if (cause.code !== 'ACCESS_REFUSED') return cause;
  const remedy = 'use an account that may write, or name its republish exchange';
  return new RabbitError(cause.code, `This account may not publish (${cause.message}); ${remedy}`, { cause });
}

function requirePoisonQueue(plan: QueuePlan): string {
  const name = plannedPoisonQueue(plan);
  if (name !== undefined) return name;
  const where = typeof plan.poison === 'string' ? `'${plan.poison}'` : plan.poison.description;
  throw configError([
    `The poison of "${plan.queue}" goes to ${where}; set poisonQueue to the queue that holds it`,
  ]);
}
