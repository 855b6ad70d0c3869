import type { MessageContext } from '../../messages/message.js';
import { errorText, UnreadableError } from '../../primitives/errors.js';
import { callable, duration, oneOf } from '../../primitives/option-parser.js';
import type { Delivery } from '../channel/delivery.js';
import type { WorkOptions } from '../handlers/handler-options.js';
import type { Handler, HandlerSettings, QueueDraft, QueueTraits } from '../handlers/handler.js';
import type { OptionRules, StageOptions } from '../handlers/stage-options.js';
import type { KeyHold, Stage, StageHost } from '../pipeline/stage.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions<Payload> {
    /**
     * One key's messages run one at a time, in order. A message whose key is `undefined` waits for none. If the
     * function throws, the message is parked as `invalid`. Until `incoming` middleware has let a message through, all
     * later ones wait. With `orderBy` or `batch`, a waiting body that is compressed or over 64 KiB is decoded and
     * validated twice.
     */
    orderBy?: (payload: Payload, ctx: MessageContext) => string | number | undefined;
    /**
     * Where `orderBy` holds. With `'queue'`, the default, one instance consumes and the others stand by. With
     * `'instance'` all consume, and each keeps the order only of the messages that it gets. When a consumer that does
     * not stand by joins, such as another client, both get messages for about two seconds.
     */
    orderScope?: 'queue' | 'instance';
    /**
     * With `orderBy`, a call that was aborted keeps its key until it returns. This long after the abort, the key's next
     * message runs anyway, beside that call. Default: the key is kept for as long as the call takes.
     */
    abandonAfterMs?: number;
  }
  interface StageRules {
    ordering: typeof Ordering.options;
  }
}

/** Runs one key's messages one at a time and in order. The queue's `ActiveRole` makes that hold across instances. */
export class Ordering implements Stage {
  static readonly options = {
    orderBy: {
      parse: callable<NonNullable<StageOptions['orderBy']>>(),
      per: 'handler',
      // A saga orders its steps by their key.
      takenBy: ['consumer', 'event', 'stream'],
    },
    orderScope: {
      parse: oneOf('queue', 'instance'),
      per: 'handler',
      takenBy: ['consumer', 'event', 'saga', 'stream'],
      needs: { orderBy: 'orderScope says where orderBy holds; set orderBy, or remove it' },
    },
    abandonAfterMs: {
      parse: duration(0),
      per: 'handler',
      takenBy: ['consumer', 'event', 'saga', 'stream'],
      needs: { orderBy: 'abandonAfterMs frees the key of orderBy; set orderBy, or remove it' },
    },
  } as const satisfies OptionRules;

  /** A republished message falls behind its successors, so only the handler itself may ask for that. */
  static defaults(own: WorkOptions & StageOptions, settings: HandlerSettings): Partial<HandlerSettings> {
    const inPlace = (['onError', 'onTimeout'] as const).filter(
      (key) => own.orderBy && own[key] === undefined && (settings[key] ?? 'republish') === 'republish',
    );
    return Object.fromEntries(inPlace.map((key) => [key, 'retry']));
  }

  static plan({ handlers, spec, queueKind, problem }: QueueDraft): Partial<QueueTraits> | undefined {
    const ordered = handlers.filter(isOrdered);
    if (ordered.length === 0) return undefined;
    // Each reader of a stream gets all of it, and an exclusive queue has one reader.
    const sharesOrder =
      queueKind === 'work' &&
      !spec.exclusive &&
      ordered.some(({ settings }) => settings.orderScope !== 'instance');
    if (sharesOrder && spec.autoDelete && spec.arguments['x-single-active-consumer'] !== true)
      problem(
        `orderBy lets one instance consume, and the broker would delete the autoDelete queue "${spec.name}" when that one ` +
          "stops; remove autoDelete, set singleActiveConsumer, or set orderScope: 'instance'",
      );
    return { keepsOrder: true, hasActiveRole: sharesOrder && !spec.autoDelete };
  }

  static for(host: StageHost): Stage | undefined {
    return host.plan.handlers.some(isOrdered) ? new Ordering(host) : undefined;
  }

  private constructor(private readonly host: StageHost) {}

  appliesTo(handler: Handler): boolean {
    return isOrdered(handler);
  }

  key(delivery: Delivery, handler: Handler): KeyHold | undefined {
    try {
      const key = orderKeyOf(delivery.payload, this.host.contextOf(delivery), handler.settings);
      return key === undefined ? undefined : new OrderKeyHold(key, handler, this.host);
    } catch (cause) {
      throw new UnreadableError('invalid', `orderBy failed: ${errorText(cause)}`);
    }
  }
}

export function isOrdered({ settings }: Handler): boolean {
  return settings.orderBy !== undefined;
}

/** The `orderBy` key of a message, as text. Throws what the user's function throws. */
export function orderKeyOf(
  payload: unknown,
  ctx: MessageContext,
  { orderBy }: HandlerSettings,
): string | undefined {
  const key: unknown = orderBy?.(payload, ctx);
  if (key === undefined || key === null) return undefined;
  return typeof key === 'object' ? JSON.stringify(key) : String(key as string);
}

class OrderKeyHold implements KeyHold {
  private readonly holders = new Map<object, (() => void) | undefined>();

  constructor(
    readonly key: string,
    private readonly handler: Handler,
    private readonly host: StageHost,
  ) {}

  take(holder: object): void {
    this.holders.set(holder, undefined);
  }

  takeUntil(settled: Promise<void>): void {
    this.take(settled);
    void settled.then(() => this.release(settled));
  }

  release(holder: object): void {
    this.holders.get(holder)?.();
    if (this.holders.delete(holder) && this.holders.size === 0) this.host.limiter.keyFreed(this.key);
  }

  /** The call is an obstacle until it returns, or until `abandonAfterMs`. */
  aborted(call: object, queue: string): void {
    if (!this.holders.has(call)) return;
    const { name, settings } = this.handler;
    const { limiter, stalls, deps } = this.host;
    const { abandonAfterMs } = settings;
    const cause =
      `a call of ${name} was aborted and has not returned, so the later messages of its orderBy key wait; ` +
      'make the handler honour ctx.signal, or set abandonAfterMs';
    const removeObstacle = stalls.add(
      () => (limiter.hasWaiting(this.key) ? cause : undefined),
      abandonAfterMs === undefined,
    );
    const abandon = (): void => {
      const what = `A call of ${name} on queue "${queue}" has not returned ${abandonAfterMs} ms after its abort`;
      deps.log.warn(`${what}. Next: the later messages of its key run beside it.`);
      this.release(call);
    };
    const deadline =
      abandonAfterMs === undefined ? undefined : deps.deadlines.set(abandonAfterMs, { expire: abandon });
    this.holders.set(call, () => {
      removeObstacle();
      deadline?.cancel();
    });
  }
}
