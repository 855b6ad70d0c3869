import { isContract } from '../../messages/contracts/contract.js';
import { Header } from '../../messages/header-names.js';
import type { MessageHeaders, WireMessage } from '../../messages/message.js';
import { ChurnMap } from '../../primitives/churn-map.js';
import { newId } from '../../primitives/new-id.js';
import { asRefusal } from '../../publishing/building/message-builder.js';
import { readOptions } from '../../publishing/building/publish-options.js';
import type { Target } from '../../publishing/building/targets.js';
import { lossCode } from '../../publishing/sending/confirm-policy.js';
import { Sender } from '../../publishing/sending/sender.js';
import type { BufferCaps } from '../wire/buffer-caps.js';
import { CallHeader, offerHeaders, readOpening } from '../wire/control.js';
import type { RpcDeps } from '../wire/rpc-deps.js';
import { cancelAt } from './call-control.js';
import {
  type CallOptions,
  type CallStyle,
  DEFAULT_WINDOW,
  type IterateOptions,
  optionsParsers,
  timingOf,
} from './call-options.js';
import { Call, type CallDeps, type CallObserver, type CallPlan } from './call.js';
import { expectationOf } from './expectation.js';

/** Places calls, and hands each reply to the call that it answers. */
export class RequestMultiplexer {
  readonly sender: Sender;
  readonly caps: BufferCaps;
  private readonly pending = new ChurnMap<string, Call>();
  private readonly callDeps: CallDeps;

  constructor(private readonly deps: RpcDeps) {
    const { pending } = this;
    this.caps = deps.caps;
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
    this.callDeps = { ...deps, sender: this.sender, pending };
  }

  /** Never throws: a call that is refused fails its observer, and gives `undefined`. */
  place(
    destination: unknown,
    payload: unknown,
    given: unknown,
    style: CallStyle,
    observer: CallObserver,
  ): Call | undefined {
    const { targets, builder } = this.deps;
    try {
      const target = targets.destination(destination, 'rpc');
      const options: CallOptions & IterateOptions = readOptions(optionsParsers[style], given);
      const plan = planCall(destination, target, options, style);
      const purpose = { callId: plan.id, headers: requestHeaders(plan, target) };
      const call = new Call(plan, builder.build(target, payload, options, purpose), observer, this.callDeps);
      call.start(options.signal);
      return call;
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

function planCall(
  destination: unknown,
  target: Target,
  options: CallOptions & IterateOptions,
  style: CallStyle,
): CallPlan {
  const timing = timingOf(options, style);
  const window = style === 'iterate' ? (options.window ?? DEFAULT_WINDOW) : undefined;
  const byContract =
    isContract(destination) && destination.kind === 'rpc' && destination.cancellable === true;
  const isCancellable = window !== undefined || (options.cancellable ?? byContract);
  return {
    id: newId(),
    timing,
    expectation: expectationOf(destination, target),
    isStream: style !== 'call',
    offer: isCancellable ? { timeoutMs: timing.timeoutMs, window } : undefined,
  };
}

function requestHeaders(
  { id, offer, isStream, timing }: CallPlan,
  target: Target,
): MessageHeaders | undefined {
  let headers = offer && offerHeaders(id, offer);
  // A handler of @nestjs/microservices always sends each value.
  if (isStream && target.pattern === undefined) (headers ??= {})[Header.rpcStream] = true;
  if (timing.totalMs !== undefined) (headers ??= {})[CallHeader.timeLeft] = timing.totalMs;
  const leftMs = isStream || target.pattern !== undefined ? timing.totalMs : timing.timeoutMs;
  if (leftMs !== undefined) (headers ??= {})[CallHeader.deadline] = Date.now() + leftMs;
  return headers;
}
