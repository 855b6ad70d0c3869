import { isContract } from '../../messages/contracts/contract.js';
import { Header, type MessageHeaders, type WireMessage } from '../../messages/message.js';
import { MAX_DELAY_MS } from '../../primitives/clock.js';
import { refusal } from '../../primitives/errors.js';
import { ChurnMap } from '../../primitives/message-maps.js';
import {
  fields,
  type Fields,
  flag,
  integer,
  optionParser,
  type OptionParser,
} from '../../primitives/option-parser.js';
import { asRefusal } from '../../publishing/building/message-builder.js';
import {
  messageFields,
  type MessageOptions,
  readOptions,
} from '../../publishing/building/publish-options.js';
import type { Target } from '../../publishing/building/targets.js';
import { lossCode } from '../../publishing/sending/confirm-policy.js';
import { Sender } from '../../publishing/sending/sender.js';
import { broadcastExchange, CallHeader, offerHeaders, readOpening } from '../wire/control.js';
import {
  Call,
  type CallDeps,
  type CallObserver,
  type CallPlan,
  type CallTiming,
  cancelAt,
  type PendingRequest,
} from './call.js';
import { Gather, type GatherPlan } from './gather.js';
import { expectationOf } from './reply-reader.js';

/** Places calls, and hands each reply to the call that it answers. */
export class RequestMultiplexer {
  readonly sender: Sender;

  private readonly pending = new ChurnMap<string, PendingRequest>();
  readonly deps: CallDeps;

  constructor(deps: Omit<CallDeps, 'sender' | 'pending'>) {
    const { pending } = this;

    this.sender = new Sender(
      {
        channels: 'per-exchange',
        mode: 'confirm',
        resend: false,
        sendAttempts: 1,
        bufferLimit: deps.bufferLimit,
        onDirectReply: (message) => this.route(message),
        channelsInUse: () => new Set(pending.values().map((call) => call.publishChannel)),
        channelClosed: (publishChannel, error) => {
          for (const call of pending.values())
            if (call.publishChannel === publishChannel) call.fail(lossCode(error), error.message, error);
        },
      },
      deps,
    );
    this.deps = { ...deps, sender: this.sender, pending };
  }

  /** Never throws: a call that is refused fails its observer, and gives `undefined`. */
  place(
    destination: unknown,
    payload: unknown,
    given: unknown,
    style: CallStyle,
    observer: CallObserver,
  ): Call | undefined {
    const { clock, targets, builder } = this.deps;
    try {
      const target = targets.destination(destination, 'rpc');
      const options: CallOptions & IterateOptions = readOptions(optionsParsers[style], given);
      const now = clock.now();
      const timing = timingOf(options, style, now);
      const contract = isContract(destination) && destination.kind === 'rpc' ? destination : undefined;
      const window = style === 'iterate' ? (options.window ?? DEFAULT_WINDOW) : undefined;
      const isCancellable = window !== undefined || (options.cancellable ?? contract?.cancellable);
      const plan: CallPlan = {
        id: clock.newId(),
        timing,
        expectation: expectationOf(contract, target),
        isStream: style !== 'call',
        offer: isCancellable ? { timeoutMs: timing.timeoutMs, window } : undefined,
      };
      const purpose = { callId: plan.id, headers: requestHeaders(plan, target, now) };
      const call = new Call(plan, builder.build(target, payload, options, purpose), observer, this.deps);
      call.start(options.signal);
      return call;
    } catch (error) {
      observer.error(asRefusal(error));
      return undefined;
    }
  }

  /** Like `place`, for a request that many may answer. */
  gather(destination: unknown, payload: unknown, given: unknown, observer: CallObserver): Gather | undefined {
    const { clock, targets, builder } = this.deps;
    try {
      const named = targets.destination(destination, 'rpc');
      if (named.pattern !== undefined)
        throw refusal('INVALID_MESSAGE', 'The replies of @nestjs/microservices cannot be gathered');
      const queue = named.exchange === '' ? named.routingKey : undefined;
      const { exchange } = queue === undefined ? named : targets.route(broadcastExchange(queue), queue);
      const options: GatherOptions = readOptions(gatherParser, given);
      const now = clock.now();
      const timing = timingOf(options, 'call', now);
      const contract = isContract(destination) && destination.kind === 'rpc' ? destination : undefined;
      const isCancellable = options.cancellable ?? contract?.cancellable;
      const plan: GatherPlan = {
        id: clock.newId(),
        timing,
        expectation: expectationOf(contract, named),
        isStream: false,
        offer: isCancellable ? { timeoutMs: timing.timeoutMs, window: undefined } : undefined,
        count: options.count ?? Infinity,
        queue,
      };
      const headers = { ...requestHeaders(plan, named, now), [CallHeader.gather]: true };
      const request = builder.build({ ...named, exchange }, payload, options, { callId: plan.id, headers });
      const gather = new Gather(plan, request, observer, this.deps);
      gather.start(options.signal);
      return gather;
    } catch (error) {
      observer.error(asRefusal(error));
      return undefined;
    }
  }

  /** For a shutdown, while a cancel can still be written. A server would otherwise hold its slot until the timeout. */
  cancelOpenCalls(reason: string): void {
    for (const call of this.pending.values()) if (call.isOpen) call.fail('CLOSED', reason);
  }

  private route(message: WireMessage): void {
    const call = this.pending.get(message.properties.correlationId ?? '');
    if (call) return call.replied(message);
    // The call ended before its server opened, so only now is there an address for the cancel.
    const opening = readOpening(message.properties);
    if (opening) cancelAt(opening, this.deps.writer);
  }
}

function requestHeaders(
  { id, offer, isStream, timing }: CallPlan,
  target: Target,
  now: number,
): MessageHeaders | undefined {
  let headers = offer && offerHeaders(id, offer);
  // A handler of @nestjs/microservices always sends each value.
  if (isStream && target.pattern === undefined) (headers ??= {})[Header.rpcStream] = true;
  if (timing.totalMs !== undefined) (headers ??= {})[CallHeader.timeLeft] = timing.totalMs;
  const leftMs = isStream || target.pattern !== undefined ? timing.totalMs : timing.timeoutMs;
  if (leftMs !== undefined) (headers ??= {})[CallHeader.deadline] = now + leftMs;
  return headers;
}

export interface CallOptions extends MessageOptions {
  /**
   * When to stop waiting, in epoch milliseconds, such as a handler's `ctx.deadline`. A deadline replaces the default
   * `timeoutMs` of a call, and bounds the whole of a stream. If it has passed, nothing is sent.
   */
  deadline?: number;
  /**
   * Unsubscribing or aborting also aborts the handler, if the handler is `cancellable` too. Default: what the contract
   * says, else `false`. A request that still waits in the queue starts all the same, and is aborted one round trip
   * later.
   */
  cancellable?: boolean;
}

export interface IterateOptions extends Omit<CallOptions, 'cancellable'> {
  /** How many values the handler may be ahead of the reader. Default 100. */
  window?: number;
}

export interface GatherOptions extends CallOptions {
  /** Completes at this many answers, failures included. By default a gather takes its whole `timeoutMs`. */
  count?: number;
}

/** `call` wants the last value. `stream` and `iterate` want each one, and `iterate` sets the pace. */
export type CallStyle = 'call' | 'stream' | 'iterate';

const DEFAULT_WINDOW = 100;
const DEFAULT_TIMING: CallTiming = { timeoutMs: 30_000, totalMs: undefined };

const sharedFields: Fields<Omit<CallOptions, 'cancellable'>> = {
  ...messageFields,
  deadline: optionParser('a time in epoch milliseconds', (value) =>
    typeof value === 'number' && Number.isFinite(value) ? value : undefined,
  ),
};
const callParser = fields<CallOptions>({ ...sharedFields, cancellable: flag });
const gatherParser = fields<GatherOptions>({ ...sharedFields, cancellable: flag, count: integer(1) });

const optionsParsers: Record<CallStyle, OptionParser<CallOptions & IterateOptions>> = {
  call: callParser,
  stream: callParser,
  iterate: fields<IterateOptions>({ ...sharedFields, window: integer(1, 2 ** 31 - 1) }),
};

/** Throws `TIMEOUT` when the deadline has passed. */
function timingOf({ timeoutMs, deadline }: CallOptions, style: CallStyle, now: number): CallTiming {
  if (deadline === undefined)
    return timeoutMs === undefined ? DEFAULT_TIMING : { timeoutMs, totalMs: undefined };
  const leftMs = Math.min(Math.ceil(deadline - now), MAX_DELAY_MS);
  if (leftMs <= 0) {
    const late = `options.deadline, a time in epoch milliseconds, passed ${Math.abs(leftMs)} ms ago`;
    throw refusal('TIMEOUT', `The call was not sent: ${late}`);
  }
  if (style === 'call') return { timeoutMs: Math.min(timeoutMs ?? leftMs, leftMs), totalMs: undefined };
  return { timeoutMs: Math.min(timeoutMs ?? DEFAULT_TIMING.timeoutMs, leftMs), totalMs: leftMs };
}
