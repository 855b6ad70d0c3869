import { randomUUID } from 'node:crypto';
import type { ChannelLender } from '../connection/channel-lender.js';
import type { Connection } from '../connection/connection.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import { configError, hasCode, RabbitError } from '../message/errors.js';
import type { MessageProperties } from '../message/message.js';
import { errorText } from '../logging/text.js';
import type { Sender } from '../publishing/sending/sender.js';
import { type DeclareMode, queueDeclaration } from '../topology/declaration.js';
import { poisonQueueName, poisonRoute, routeInto, type SideQueueOrigin } from '../topology/side-queues.js';
import type { Topology } from '../topology/topology.js';
import type { QueueStatus } from '../transport/port.js';
import type { PoisonLocation } from './poison-options.js';

export interface PoisonDeps {
  readonly channels: ChannelLender;
  readonly publishing: Connection;
  readonly copies: Sender;
  readonly topology: Topology;
  readonly timeoutMs: number;
  /** The plan of a queue that this app consumes. */
  planOf(queue: string): QueuePlan | undefined;
  /** What holds for any other queue. */
  readonly defaults: { readonly via: string; readonly mode: DeclareMode };
}

/** What a queue's declaration says of its delivery limit. A policy's limit cannot be seen over AMQP. */
export type DeliveryLimit = 'classic' | 'lifted' | 'first-return' | 'unknown';

/** One work queue's poison queue, and the ways into both. */
export class PoisonQueueAccess {
  readonly poisonQueue: string;
  private readonly origin: SideQueueOrigin;

  constructor(
    readonly queue: string,
    location: PoisonLocation,
    readonly deps: PoisonDeps,
  ) {
    const plan = deps.planOf(queue);
    const { via, mode } = plan?.origin ?? deps.defaults;
    this.poisonQueue = location.poisonQueue ?? (plan ? plannedPoisonQueue(plan) : poisonQueueName(queue));
    this.origin = { owner: `The poison queue of "${queue}"`, mode, via: location.republishExchange ?? via };
    if (this.poisonQueue === queue)
      throw configError([`"${queue}" is named as its own poison queue; name the work queue first`]);
  }

  /** Whether the name leaves open that other work queues park there too. */
  get mayBeShared(): boolean {
    return this.poisonQueue !== poisonQueueName(this.queue);
  }

  async status(): Promise<QueueStatus> {
    const remedy = "give the work queue's name, and name its poison queue if that is not the default one";
    return this.existing(this.poisonQueue, `There is no poison queue "${this.poisonQueue}"; ${remedy}`);
  }

  async requireWorkQueue(): Promise<void> {
    await this.existing(
      this.queue,
      `There is no queue "${this.queue}" to replay to; start its service first`,
    );
  }

  async createPoisonQueue(): Promise<void> {
    const needs = poisonRoute(this.poisonQueue, this.origin).needs.filter(({ kind }) => kind === 'queue');
    await this.deps.topology.ensure(needs);
  }

  /** A queue is bound to the republish exchange on first use, which may be this one. */
  async openWayInto(queue: string): Promise<void> {
    const bindings = routeInto(queue, this.origin).needs.filter(({ kind }) => kind === 'binding');
    await this.deps.topology.ensure(bindings).catch((error: unknown) => {
      // An account that may not bind can still use a binding that is there.
      if (!hasCode(error, 'ACCESS_REFUSED')) throw error;
    });
  }

  /** Resolves once the copy is confirmed and routed. */
  send(queue: string, body: Buffer, properties: MessageProperties): Promise<void> {
    const { copies, timeoutMs } = this.deps;
    const message = { exchange: this.origin.via, routingKey: queue, body, properties, mandatory: true };
    return new Promise((resolve, reject) => {
      copies.submit({ message, needs: [], timeoutMs, done: (error) => (error ? reject(error) : resolve()) });
    });
  }

  /** Declaring a queue that exists only compares, and the broker's refusal names the difference. */
  async deliveryLimit(): Promise<DeliveryLimit> {
    const { spec } = queueDeclaration(this.poisonQueue, undefined, this.origin);
    const refusal = (table: typeof spec.arguments): Promise<string | undefined> =>
      this.deps.channels
        .lend((channel) => channel.declareQueue({ ...spec, arguments: table }))
        .then(() => undefined, errorText);
    const words = await refusal(spec.arguments);
    if (words === undefined) return 'lifted';
    if (/'x-delivery-limit'.*current is (the value )?'(0|-\d+)'/.test(words)) return 'first-return';
    const asClassic = await refusal({ 'x-queue-type': 'classic' });
    if (/current is (the value )?'stream'/.test(`${words} ${asClassic}`)) {
      const why = 'whose messages cannot be taken; read it with a stream consumer';
      throw new RabbitError('PRECONDITION_FAILED', `Queue "${this.poisonQueue}" is a stream, ${why}`);
    }
    return asClassic === undefined ? 'classic' : 'unknown';
  }

  /** Why no copy could be written now. It is found out with an empty message whose key names no queue. */
  async writeObstacle(): Promise<RabbitError | undefined> {
    const { publishing } = this.deps;
    const blocked = (): RabbitError =>
      new RabbitError('TIMEOUT', `Cannot publish: ${publishing.unavailableReason}`);
    if (publishing.unavailableReason !== undefined) return blocked();
    let answer: (unavailableReason?: RabbitError) => void;
    const answered = new Promise<RabbitError | undefined>((resolve) => (answer = resolve));
    const channel = await publishing.openChannel('plain');
    const watch = publishing.changes$.subscribe((change) => change === 'blocked' && answer(blocked()));
    try {
      const route = { exchange: this.origin.via, routingKey: `warren.probe.${randomUUID()}` };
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

function plannedPoisonQueue({ queue, poison }: QueuePlan): string {
  const target = typeof poison === 'string' ? undefined : poison.needs.find(({ kind }) => kind === 'queue');
  if (target?.kind === 'queue') return target.spec.name;
  const where = typeof poison === 'string' ? `'${poison}'` : poison.description;
  throw configError([
    `The poison of "${queue}" goes to ${where}; set poisonQueue to the queue that holds it`,
  ]);
}
