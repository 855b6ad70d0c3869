import type { Declaration } from '../../broker/topology/declaration.js';
import { tableBytes } from '../../messages/field-table.js';
import { describeRoute, type OutgoingMessage, type WireMessage } from '../../messages/message.js';
import { onAbort } from '../../primitives/async.js';
import type { Deadline, Deadlines } from '../../primitives/deadlines.js';
import { RabbitError, type RabbitErrorCode, refusal } from '../../primitives/errors.js';
import type { Place } from '../../primitives/fifo.js';

export interface RoutedMessage {
  readonly message: OutgoingMessage;
  /** Declared before the message is written, and once more if it then reaches no queue. */
  readonly needs: readonly Declaration[];
}

export interface PublishRequest extends RoutedMessage {
  /** The message keeps its place in line while this is pending, and fails if this rejects. */
  readonly precondition?: Promise<unknown>;
  /** For a delayed send: the queue behind the wait queue, which must exist too. */
  readonly finalQueue?: { readonly name: string; readonly needs: readonly Declaration[] };
  /** With 0, the caller keeps the deadline and ends the publish itself. */
  readonly timeoutMs: number;
  readonly signal?: AbortSignal;
  /** Called just before each write, with the identity of the channel. */
  writing?(publishChannel: object): void;
  /** Called once. */
  done(error?: RabbitError): void;
}

export interface PendingPublishOwner {
  readonly bufferLimit: BufferLimit | undefined;
  obstacleFor(publish: PendingPublish): string | undefined;
  ended(publish: PendingPublish): void;
}

/**
 * - `preparing`: an asynchronous schema or middleware is still working on the message.
 * - `paused`: the broker turned the message down, and it waits a moment before the next try.
 * - `ready`: the message is written when its turn comes.
 * - `in-flight`: the message is written, and the broker has not answered.
 * - `abandoned`: the publish ended in flight. The message still fills the socket's buffer, so it counts until it is answered.
 */
type State = 'preparing' | 'paused' | 'ready' | 'in-flight' | 'abandoned' | 'ended';

/** Why the broker may have the message although no write is in flight. */
type Doubt = 'none' | 'nacked' | 'lost';

/** Something that went wrong with a write, and changes how the next one is made. */
type Setback = 'nacked' | 'queue-starting' | 'destination-missing' | 'closed-a-channel';

/** One message on its way to the broker. This class alone changes the message's state, ends it once, and knows `maybeDelivered`. */
export class PendingPublish {
  /** Set while the message waits in its route. */
  place: Place<PendingPublish> | undefined;
  onEnd: (() => void) | undefined;
  private state: State;
  private doubt: Doubt = 'none';
  private setbacks: Setback[] | undefined;
  private weight: number | undefined;
  private deadline: Deadline | undefined;
  private unwatch: (() => void) | undefined;

  constructor(
    readonly request: PublishRequest,
    readonly serial: number,
    private readonly owner: PendingPublishOwner,
  ) {
    this.state = request.precondition ? 'preparing' : 'ready';
  }

  get isReady(): boolean {
    return this.state === 'ready';
  }

  get isEnded(): boolean {
    return this.state === 'ended' || this.state === 'abandoned';
  }

  /** Messages with one key stay in order. */
  get routeKey(): string {
    const { exchange, routingKey } = this.request.message;
    return exchange === '' ? routingKey : exchange;
  }

  /** Takes room in the buffer, and starts the deadline and the watch on the signal. The publish may end here. */
  start(deadlines: Deadlines): void {
    const { signal, timeoutMs } = this.request;
    if (signal?.aborted) return this.abort();
    if (!this.reserve()) return;
    if (timeoutMs > 0) this.deadline = deadlines.set(timeoutMs, this);
    if (signal) this.unwatch = onAbort(signal, this.abort.bind(this));
  }

  /** The precondition is met. Middleware may have changed the message's size. */
  prepared(): void {
    if (this.state !== 'preparing') return;
    this.state = 'ready';
    this.release();
    this.reserve();
  }

  pause(): void {
    if (this.state === 'ready') this.state = 'paused';
  }

  resume(): void {
    if (this.state === 'paused') this.state = 'ready';
  }

  written(): void {
    this.state = 'in-flight';
    this.place?.cancel();
    this.place = undefined;
  }

  /** The write is over: the broker answered, or the channel ended. */
  landed(): void {
    if (this.state === 'in-flight') this.state = 'ready';
    else if (this.state === 'abandoned') {
      this.state = 'ended';
      this.release();
    }
  }

  /** Nothing removes the doubt about a lost write. */
  setDoubt(doubt: Doubt): void {
    if (this.doubt !== 'lost') this.doubt = doubt;
  }

  /** Records a setback, and gives the number of its kind so far. */
  countSetback(setback: Setback): number {
    (this.setbacks ??= []).push(setback);
    return this.setbacks.filter((earlier) => earlier === setback).length;
  }

  hadSetback(setback: Setback): boolean {
    return this.setbacks?.includes(setback) === true;
  }

  expire(): void {
    this.fail('TIMEOUT', `after ${this.request.timeoutMs} ms, ${this.whyUnconfirmed()}`);
  }

  fail(code: RabbitErrorCode, why: string, cause?: unknown): void {
    if (this.isEnded) return;
    const message = `Publishing to ${describeRoute(this.request.message)} failed: ${why}`;
    const maybeDelivered = this.state === 'in-flight' || this.doubt !== 'none';
    this.end(new RabbitError(code, message, { cause, maybeDelivered }));
  }

  end(error?: RabbitError): void {
    if (this.isEnded) return;
    this.state = this.state === 'in-flight' ? 'abandoned' : 'ended';
    if (this.state === 'ended') this.release();
    this.deadline?.cancel();
    this.place?.cancel();
    this.unwatch?.();
    this.owner.ended(this);
    this.onEnd?.();
    this.request.done(error);
  }

  private whyUnconfirmed(): string {
    if (this.state === 'preparing') return 'its schema or an outgoing middleware had not finished';
    const obstacle = this.owner.obstacleFor(this);
    if (obstacle !== undefined) return obstacle;
    if (this.hadSetback('nacked')) return 'the broker kept refusing it (nack); its queue may be full';
    return this.state === 'in-flight' ? 'the broker did not confirm it' : 'it was still waiting for its turn';
  }

  private abort(): void {
    this.fail('ABORTED', 'its signal was aborted', this.request.signal?.reason);
  }

  private reserve(): boolean {
    try {
      this.weight = this.owner.bufferLimit?.reserve(this.request.message);
      return true;
    } catch (error) {
      this.end(error as RabbitError);
      return false;
    }
  }

  private release(): void {
    if (this.weight !== undefined) this.owner.bufferLimit?.release(this.weight);
    this.weight = undefined;
  }
}

/** The cap on messages that are waiting or unconfirmed. */
export class BufferLimit {
  count: number = 0;
  bytes: number = 0;

  /** `sink.unavailableReason` tells the user why the buffer does not empty. */
  constructor(
    readonly maxCount: number,
    readonly maxBytes: number,
    private readonly sink?: { readonly unavailableReason: string | undefined },
  ) {}

  get isHalfFull(): boolean {
    return this.count * 2 >= this.maxCount || this.bytes * 2 >= this.maxBytes;
  }

  /** Gives the message's weight in bytes, or throws `BUFFER_FULL` when it does not fit. */
  demandRoom(message: WireMessage): number {
    const { body, properties } = message;
    const weight = body.length + (properties.headers ? tableBytes(properties.headers) : 0);
    if (this.count >= this.maxCount || this.bytes + weight > this.maxBytes) throw this.full(message);
    return weight;
  }

  /** Counts the message, and gives the weight to pass to `release`. Throws `BUFFER_FULL`. */
  reserve(message: WireMessage): number {
    const weight = this.demandRoom(message);
    this.count++;
    this.bytes += weight;
    return weight;
  }

  release(weight: number): void {
    this.count--;
    this.bytes -= weight;
  }

  private full(message: WireMessage): RabbitError {
    const held = `${this.count} messages of ${this.bytes} bytes are unconfirmed`;
    const caps = `maxBuffered is ${this.maxCount} and maxBufferedBytes is ${this.maxBytes}`;
    const why = [held, caps, this.sink?.unavailableReason].filter(Boolean).join('; ');
    return refusal('BUFFER_FULL', `Publishing to ${describeRoute(message)} failed: ${why}`);
  }
}
