import { isTransient, RabbitError } from '../../message/errors.js';
import { Fifo, leave } from '../../collections/fifo.js';
import { WaitGroup } from '../../async/wait-group.js';
import { errorText } from '../../logging/text.js';
import { Admission } from './admission.js';
import { type AnswerDeps, type AnswerPolicy, ConfirmPolicy, refusalCode } from './confirm-policy.js';
import type { BufferLimit } from './buffer-limit.js';
import { Clearances } from './clearances.js';
import { asRefusal } from '../building/message-builder.js';
import type { Answer } from './confirm-window.js';
import type { PublishReadiness } from './publish-readiness.js';
import { ChannelPool, type PoolPolicy } from './channel-pool.js';
import type { PublishChannel } from './publish-channel.js';
import { PendingPublish, type PendingPublishOwner, type PublishRequest } from './pending-publish.js';
import { failAlike, type Route } from './route.js';
import { ExchangeVerifier } from './exchange-verifier.js';

export interface SenderPolicy extends PoolPolicy, AnswerPolicy {
  /** Left out where something else bounds the messages, as prefetch bounds copies and replies. */
  readonly bufferLimit?: BufferLimit;
  readonly channelClosed?: (publishChannel: PublishChannel, error: RabbitError) => void;
}

export interface SenderDeps extends AnswerDeps {
  readonly readiness: PublishReadiness;
}

const RETRY_PAUSE_MS = 100;

/** Holds each message until it can be written, in order for its destination, and sees it to its end. */
export class Sender implements PendingPublishOwner {
  readonly unfinished = new WaitGroup();
  private readonly routes = new Map<string, Route>();
  private readonly admission: Admission;
  private readonly verifier: ExchangeVerifier;
  private readonly clearances = new Clearances();
  private readonly confirmPolicy: ConfirmPolicy;
  private readonly pool: ChannelPool;
  private serial: number = 0;
  private closedBecause: string | undefined;

  constructor(
    private readonly policy: SenderPolicy,
    private readonly deps: SenderDeps,
  ) {
    this.admission = new Admission(policy.bufferLimit, deps);
    this.confirmPolicy = new ConfirmPolicy(policy, deps, this.clearances, {
      requeue: (publish) => this.enqueue(publish, 'unshift'),
      release: (publish) => this.release(publish),
    });
    this.pool = new ChannelPool(deps.readiness.connection, policy, {
      answered: (publish, answer) => this.onAnswer(publish, answer, policy.channels === 'per-exchange'),
      closed: (publishChannel, unanswered, error) => this.onChannelClosed(publishChannel, unanswered, error),
    });
    this.verifier = new ExchangeVerifier(deps.readiness, policy.resend, {
      needsTrial: (publish) => this.needsTrial(publish),
      lastSerial: () => this.serial,
      write: (publishChannel, publish) => this.write(publishChannel, publish),
      answered: (publish, answer) => this.onAnswer(publish, answer, true),
      closed: (publishChannel, unanswered, error) => this.onChannelClosed(publishChannel, unanswered, error),
    });
    deps.readiness.changes$.subscribe(() => {
      if (!deps.readiness.connection.raw) this.clearances.clear();
      for (const route of this.routes.values()) this.pump(route);
    });
  }

  get unavailableReason(): string | undefined {
    return this.deps.readiness.unavailableReason;
  }

  /** `request.done` may be called before this returns. */
  submit(request: PublishRequest): PendingPublish {
    const publish = new PendingPublish(request, ++this.serial, this);
    this.unfinished.add();
    request.precondition?.then(
      () => this.release(publish),
      (error: unknown) => publish.end(asRefusal(error)),
    );
    if (!this.admission.admit(publish, this.refusal)) return publish;
    publish.isHeld = request.precondition !== undefined;
    const isFirst = this.routes.size === 0 || !this.routes.has(publish.routeKey);
    const publishChannel =
      isFirst && !publish.isHeld && this.deps.readiness.isOpenFor(request.message)
        ? this.readyChannel(publish)
        : undefined;
    if (publishChannel) this.write(publishChannel, publish);
    else this.enqueue(publish, 'push');
    return publish;
  }

  ended(publish: PendingPublish): void {
    // A message that timed out in flight still fills the socket's buffer.
    if (!publish.isInFlight) this.admission.refund(publish);
    if (publish.place && this.routes.size > 0) this.pumpSoon(this.routes.get(publish.routeKey));
    this.unfinished.remove();
  }

  /** Fails all that is left with `CLOSED`. */
  async close(reason: string): Promise<void> {
    this.closedBecause = reason;
    const closing = [this.pool.close(), this.verifier.close()];
    for (const route of this.routes.values()) this.pump(route);
    await Promise.all(closing);
  }

  private get refusal(): string | undefined {
    return this.closedBecause ?? this.deps.readiness.connection.closedBecause;
  }

  private enqueue(publish: PendingPublish, end: 'push' | 'unshift'): void {
    const key = publish.routeKey;
    let route = this.routes.get(key);
    if (!route) this.routes.set(key, (route = { key, waiting: new Fifo(), isBusy: false }));
    publish.place = route.waiting[end](publish);
    // Not at once for a resend, since those before it are put back after it.
    if (end === 'unshift') this.pumpSoon(route);
    else this.pump(route);
  }

  private release(publish: PendingPublish): void {
    publish.isHeld = false;
    const route = this.routes.get(publish.routeKey);
    if (route) this.pump(route);
  }

  private pumpSoon(route: Route | undefined): void {
    if (route && !route.isBusy) this.hold(route, Promise.resolve());
  }

  private pump(route: Route): void {
    const { refusal } = this;
    if (refusal !== undefined) for (const left of route.waiting.takeAll()) left.fail('CLOSED', refusal);
    for (let next = route.waiting.first; next && !route.isBusy; next = route.waiting.first) {
      if (next.isHeld || !this.deps.readiness.isOpenFor(next.request.message)) return;
      const publishChannel = this.readyChannel(next);
      if (publishChannel) this.write(publishChannel, next);
      else this.hold(route, this.prepare(route, next));
    }
    if (!route.isBusy && this.routes.get(route.key) === route) this.routes.delete(route.key);
  }

  private hold(route: Route, until: Promise<void>): void {
    route.isBusy = true;
    void until.then(() => {
      route.isBusy = false;
      this.pump(route);
    });
  }

  private readyChannel(publish: PendingPublish): PublishChannel | undefined {
    const isReady = this.isDeclaredFor(publish) && !this.needsTrial(publish);
    return isReady ? this.pool.openChannelFor(publish) : undefined;
  }

  private isDeclaredFor({ request }: PendingPublish): boolean {
    return request.needs.length === 0 || this.deps.topology.isDeclared(request.needs);
  }

  private needsTrial({ goesAlone, request }: PendingPublish): boolean {
    return this.policy.channels !== 'per-exchange' && (goesAlone || !this.clearances.has(request.message));
  }

  /** Does the next thing that the first in line lacks. */
  private async prepare(route: Route, publish: PendingPublish): Promise<void> {
    const { topology, deadlines } = this.deps;
    const { needs } = publish.request;
    const known = this.serial;
    try {
      if (!this.isDeclaredFor(publish)) await topology.ensure(needs);
      else if (this.needsTrial(publish)) await this.verifier.run(route, publish);
      else await this.pool.open(publish);
    } catch (error) {
      if (isTransient(error)) return new Promise((expire) => deadlines.set(RETRY_PAUSE_MS, { expire }));
      const code = error instanceof RabbitError ? error.code : 'INVALID_MESSAGE';
      publish.fail(code, errorText(error), error);
      failAlike(route, known, (next) => next.request.needs === needs, code, error);
    }
  }

  private write(publishChannel: PublishChannel, publish: PendingPublish): void {
    leave(publish.place);
    publish.place = undefined;
    let { message } = publish.request;
    const queue =
      message.exchange === '' ? this.deps.topology.presentName(message.routingKey) : message.routingKey;
    if (queue !== message.routingKey) message = { ...message, routingKey: queue };
    try {
      publishChannel.write(publish, message);
    } catch (error) {
      publish.fail(asRefusal(error).code, errorText(error), error);
    }
  }

  private onAnswer(publish: PendingPublish, answer: Answer, clears: boolean): void {
    if (clears) this.clearances.grant(publish.request.message);
    if (publish.isEnded) this.admission.refund(publish);
    this.confirmPolicy.answered(publish, answer);
  }

  private onChannelClosed(
    publishChannel: PublishChannel,
    unanswered: PendingPublish[],
    error: RabbitError,
  ): void {
    for (const publish of unanswered) if (publish.isEnded) this.admission.refund(publish);
    if (refusalCode(error) || error.code === 'TIMEOUT')
      this.deps.notify({ type: 'channel-error', role: 'publishing', error });
    const cause = this.closedBecause === undefined ? error : new RabbitError('CLOSED', this.closedBecause);
    this.confirmPolicy.lost(unanswered, cause);
    this.policy.channelClosed?.(publishChannel, cause);
  }
}
