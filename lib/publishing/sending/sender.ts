import { isOutOfChannels } from '../../broker/connection/connection.js';
import { isBrokerReply } from '../../broker/port.js';
import { waitDelayOf } from '../../broker/topology/side-queues.js';
import { Header, type OutgoingMessage } from '../../messages/message.js';
import { WaitGroup } from '../../primitives/async.js';
import { errorText, isTransient, RabbitError } from '../../primitives/errors.js';
import { asRefusal } from '../building/message-builder.js';
import { ChannelPool, ExchangeVerifier, type SenderPolicy } from './channel-pool.js';
import {
  asWritten,
  ConfirmPolicy,
  messageFaultCode,
  reportReturn,
  type SenderDeps,
} from './confirm-policy.js';
import {
  type BufferLimit,
  PendingPublish,
  type PendingPublishOwner,
  type PublishRequest,
} from './pending-publish.js';
import type { PublishChannel, PublishChannelEvents } from './publish-channel.js';
import { requireQueue, Route } from './route.js';

const RETRY_PAUSE_MS = 100;

/** Holds each message until it can be written, in order for its destination, and sees it to its end. */
export class Sender implements PendingPublishOwner {
  readonly unfinished = new WaitGroup();
  readonly bufferLimit: BufferLimit | undefined;
  private readonly routes = new Map<string, Route>();
  private readonly verifier: ExchangeVerifier;
  private readonly confirmPolicy: ConfirmPolicy;
  private readonly pool: ChannelPool;
  private serial: number = 0;
  private closeReason: string | undefined;

  constructor(
    private readonly policy: SenderPolicy,
    private readonly deps: SenderDeps,
  ) {
    this.bufferLimit = policy.bufferLimit;
    const events: PublishChannelEvents = {
      answered: (publish, answer) => {
        if (policy.channels === 'per-exchange') this.verifier.markVerified(publish.request.message);
        this.confirmPolicy.answered(publish, answer);
      },
      unrouted: (message) => reportReturn(deps.notify, 'unrouted', message),
      closed: (publishChannel, unanswered, error) => {
        if (messageFaultCode(error) || error.code === 'TIMEOUT')
          deps.notify({ type: 'channel-error', role: 'publishing', error });
        const cause = this.closeReason === undefined ? error : new RabbitError('CLOSED', this.closeReason);
        this.confirmPolicy.lost(unanswered, cause);
        policy.channelClosed?.(publishChannel, cause);
      },
    };
    this.pool = new ChannelPool(deps.readiness.connection, policy, events);
    this.verifier = new ExchangeVerifier(deps.readiness, events, this.write.bind(this));
    this.confirmPolicy = new ConfirmPolicy(policy, deps, this.verifier, {
      requeue: (publish) => this.enqueue(publish, 'unshift'),
      wake: (publish) => this.wake(publish),
    });
    deps.readiness.changes$.subscribe(() => {
      if (!deps.readiness.connection.raw) this.verifier.forgetAll();
      for (const route of this.routes.values()) this.pump(route);
    });
  }

  /** Why some messages cannot be written at the moment, as a clause. */
  get unavailableReason(): string | undefined {
    for (const route of this.routes.values()) {
      const obstacle = this.obstacleAt(route);
      if (obstacle !== undefined) return obstacle;
    }
    return this.obstacleAt(undefined);
  }

  obstacleFor(publish: PendingPublish): string | undefined {
    return this.obstacleAt(this.routes.get(publish.routeKey));
  }

  /** `request.done` may be called before this returns. */
  submit(request: PublishRequest): PendingPublish {
    const publish = new PendingPublish(request, ++this.serial, this);
    const { closedBecause } = this;
    this.unfinished.add();
    request.precondition?.then(
      () => (publish.prepared(), this.wake(publish)),
      (error: unknown) => publish.end(asRefusal(error)),
    );
    if (closedBecause === undefined) publish.start(this.deps.deadlines);
    else publish.fail('CLOSED', closedBecause);
    if (publish.isEnded) return publish;
    const isFirst = this.routes.size === 0 || !this.routes.has(publish.routeKey);
    const canGoNow = isFirst && !request.finalQueue && this.isWritable(publish);
    const publishChannel = canGoNow ? this.channelFor(publish) : undefined;
    if (publishChannel) this.write(publishChannel, publish);
    else this.enqueue(publish, 'push');
    return publish;
  }

  ended(publish: PendingPublish): void {
    // The message may have been holding up those behind it.
    if (this.routes.size > 0) this.pumpSoon(this.routes.get(publish.routeKey));
    this.unfinished.remove();
  }

  /** Fails all that is left with `CLOSED`. */
  async close(reason: string): Promise<void> {
    this.closeReason = reason;
    const closing = [this.pool.close(), this.verifier.close()];
    for (const route of this.routes.values()) this.pump(route);
    await Promise.all(closing);
  }

  private get closedBecause(): string | undefined {
    return this.closeReason ?? this.deps.readiness.connection.closedBecause;
  }

  private obstacleAt(route: Route | undefined): string | undefined {
    const { unavailableReason, connection } = this.deps.readiness;
    return unavailableReason ?? route?.obstacle ?? (route?.isBusy ? connection.channelShortage : undefined);
  }

  private enqueue(publish: PendingPublish, end: 'push' | 'unshift'): void {
    const key = publish.routeKey;
    let route = this.routes.get(key);
    if (!route) this.routes.set(key, (route = new Route(key)));
    publish.place = route.waiting[end](publish);
    // Resends are put back newest first, so none may leave until all are back.
    if (end === 'unshift') this.pumpSoon(route);
    else this.pump(route);
  }

  private wake(publish: PendingPublish): void {
    const route = this.routes.get(publish.routeKey);
    if (route) this.pump(route);
  }

  private pumpSoon(route: Route | undefined): void {
    if (route && !route.isBusy) this.pumpAfter(route, Promise.resolve());
  }

  /** Writes a route's messages, oldest first, until one of them has to wait. */
  private pump(route: Route): void {
    const { closedBecause } = this;
    if (closedBecause !== undefined)
      for (const left of route.waiting.takeAll()) left.fail('CLOSED', closedBecause);
    for (let next = route.waiting.first; next && !route.isBusy; next = route.waiting.first) {
      if (!this.isWritable(next)) return;
      const publishChannel = route.isQueueCheckedFor(next) ? this.channelFor(next) : undefined;
      if (publishChannel) this.write(publishChannel, next);
      else this.pumpAfter(route, this.prepare(route, next));
    }
    if (!route.isBusy && this.routes.get(route.key) === route) this.routes.delete(route.key);
  }

  private pumpAfter(route: Route, work: Promise<void>): void {
    route.isBusy = true;
    void work.then(() => {
      route.isBusy = false;
      this.pump(route);
    });
  }

  private isWritable(publish: PendingPublish): boolean {
    return publish.isReady && this.deps.readiness.isOpenFor(publish.request.message);
  }

  private channelFor(publish: PendingPublish): PublishChannel | undefined {
    const canShare = this.isDeclaredFor(publish) && !this.mustGoAlone(publish);
    return canShare ? this.pool.openChannelFor(publish) : undefined;
  }

  private isDeclaredFor({ request }: PendingPublish): boolean {
    const { needs } = request;
    const { topology } = this.deps;
    return needs.length === 0 || (topology.isDeclared(needs) && !topology.lostExchanges.holdFor(needs));
  }

  private mustGoAlone(publish: PendingPublish): boolean {
    return this.policy.channels !== 'per-exchange' && this.verifier.mustGoAlone(publish);
  }

  /** Checks the queue, declares, verifies the exchange or opens a channel, whichever the oldest message needs. */
  private async prepare(route: Route, publish: PendingPublish): Promise<void> {
    const { topology, deadlines } = this.deps;
    const { needs, finalQueue } = publish.request;
    const lastSerial = this.serial;
    try {
      if (finalQueue && !route.isQueueCheckedFor(publish)) {
        await requireQueue(topology, finalQueue.name, finalQueue.needs);
        route.queueChecked(finalQueue.name, lastSerial);
      } else if (!this.isDeclaredFor(publish)) await this.declare(route, needs);
      else if (this.mustGoAlone(publish)) await this.sendAlone(route, publish);
      else await this.pool.open(publish);
      route.obstacle = undefined;
    } catch (error) {
      if (isTransient(error) || isOutOfChannels(error)) {
        route.obstacle = errorText(error);
        if (this.closedBecause !== undefined) return;
        return new Promise((expire) => deadlines.set(RETRY_PAUSE_MS, { expire }));
      }
      const code = error instanceof RabbitError ? error.code : 'INVALID_MESSAGE';
      const isAlike = ({ request }: PendingPublish): boolean =>
        finalQueue ? request.finalQueue?.name === finalQueue.name : request.needs === needs;
      publish.fail(code, errorText(error), error);
      route.failAlike(lastSerial, isAlike, code, error);
    }
  }

  private async declare(route: Route, needs: PublishRequest['needs']): Promise<void> {
    const hold = this.deps.topology.lostExchanges.holdFor(needs);
    if (hold)
      route.obstacle =
        'its exchange was deleted, and its subscribers get ten seconds to bind their queues again';
    await (hold ?? this.deps.topology.ensure(needs));
  }

  private async sendAlone(route: Route, publish: PendingPublish): Promise<void> {
    const { exchange } = publish.request.message;
    const lastSerial = this.serial;
    const error = await this.verifier.sendAlone(publish);
    const code = error && messageFaultCode(error);
    if (code && publish.isEnded && isBrokerReply(error, 'missing', 'no-permission')) {
      route.failAlike(lastSerial, ({ request }) => request.message.exchange === exchange, code, error);
    }
  }

  private write(publishChannel: PublishChannel, publish: PendingPublish): void {
    const message = asWritten(publish.request, this.deps.topology);
    const wait = publish.request.needs[0];
    try {
      if (wait?.kind === 'queue' && wait.role === 'wait')
        writeWaiting(publishChannel, publish, message, this.deps.clock.now() + waitDelayOf(wait));
      else publishChannel.write(publish, message);
    } catch (error) {
      publish.fail(asRefusal(error).code, errorText(error), error);
    }
  }
}

/** Writes a message for a wait queue with the time at which its wait ends, so that any instance can move it on. */
function writeWaiting(
  publishChannel: PublishChannel,
  publish: PendingPublish,
  message: OutgoingMessage,
  dueAt: number,
): void {
  const { exchange, routingKey, body, properties, mandatory } = message;
  // Only the broker can move a message with its `userId`.
  if (properties.userId !== undefined) return publishChannel.write(publish, message);
  const dueTime = new Date(dueAt).toISOString();
  const stamped = { ...properties, headers: { ...properties.headers, [Header.dueTime]: dueTime } };
  try {
    publishChannel.write(publish, { exchange, routingKey, body, properties: stamped, mandatory });
  } catch {
    // The message's own headers may leave no room for another.
    publishChannel.write(publish, message);
  }
}
