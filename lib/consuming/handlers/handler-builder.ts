import {
  type DeclareMode,
  queueDeclaration,
  type QueueDeclaration,
} from '../../broker/topology/declaration.js';
import type { BodyCodecs } from '../../messages/codecs/body-codecs.js';
import { patternKey } from '../../messages/codecs/nest-envelope.js';
import {
  brokerName,
  type Contract,
  isContract,
  isSchema,
  type Names,
  problemsOf,
  type QueueContract,
  type QueueOptions,
  type RpcContract,
  type Schema,
} from '../../messages/contracts/contract.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import type { MessageContext } from '../../messages/message.js';
import type { Outcome } from '../../messages/outcome.js';
import type { Clock } from '../../primitives/clock.js';
import { fields, type Fields, isObject, type OptionParser } from '../../primitives/option-parser.js';
import { formatOf } from '../../publishing/building/targets.js';
import type { Delivery } from '../channel/delivery.js';
import { retrySettings, workResultPolicy } from './failure-options.js';
import {
  type ConsumerDefaults,
  consumerFields,
  type ConsumerOptions,
  type SharedOptions,
} from './handler-options.js';
import type { HandlerWrapper } from './handler-wrappers.js';
import type {
  Failure,
  Handler,
  HandlerDefinition,
  HandlerSettings,
  PayloadType,
  ResultPolicy,
  StagePlanning,
} from './handler.js';
import {
  type CoreFields,
  optionClashes,
  optionsNotTakenBy,
  type OptionTaker,
  rulesOf,
  stageFields,
  type StageOptions,
} from './stage-options.js';

/** What the module's options say about all handlers. */
export interface HandlerConfig {
  readonly defaults: ConsumerDefaults;
  /** The `handlers` option, which is checked against the kind of each handler. */
  readonly overrides: ReadonlyMap<string, unknown>;
  readonly names: Names;
  readonly declare: DeclareMode;
  readonly serviceName: string | undefined;
  readonly codecs: BodyCodecs;
  readonly clock: Clock;
  readonly stages: readonly StagePlanning[];
  /** Set by `RabbitOutboxModule`. */
  inbox?: InboxFactory;
}

export const DEFAULT_TIMEOUT_MS = 300_000;
const DECORATORS = { queue: '@Consumer', event: '@EventHandler', rpc: '@RpcHandler' } as const;

const NEEDS_OUTBOX = "needs RabbitOutboxModule, from 'nestjs-warren/outbox', on this connection";
/** Stands in for an option whose stage comes with that module. */
const needsOutbox: OptionParser<never> = (_, path, problems) => void problems.push(`${path} ${NEEDS_OUTBOX}`);

/** The options that a definition states, whichever argument holds them. */
export function statedOptions({ source, options }: Pick<HandlerDefinition, 'source' | 'options'>): unknown {
  return isContract(source) || Array.isArray(source) ? (options ?? {}) : source;
}

export function handlerName(definition: HandlerDefinition): string {
  const stated = statedOptions(definition);
  return isObject(stated) && typeof stated.name === 'string' ? stated.name : definition.label;
}

/** Reads one definition, for any kind of handler. What is wrong with it is added to `problems`. */
export class HandlerBuilder<T extends SharedOptions> {
  readonly name: string;
  /** The decorator's options, overridden by the module's `handlers` option. */
  readonly options: T;
  readonly contracts: readonly Contract[];
  private readonly settings: HandlerSettings;
  private readonly earlierProblems: number;

  constructor(
    private readonly definition: HandlerDefinition,
    kind: Contract['kind'],
    parsers: CoreFields<T>,
    private readonly config: HandlerConfig,
    private readonly problems: string[],
  ) {
    this.earlierProblems = problems.length;
    this.name = handlerName(definition);
    this.contracts = this.readContracts(kind);
    const taker = definition.standsInFor ?? (kind === 'queue' ? 'consumer' : kind);
    const hasLimits = config.stages.some(({ options = {} }) => 'limit' in options);
    const missing = hasLimits || taker === 'pull' ? {} : { limit: needsOutbox };
    this.options = this.readOptions(
      fields({ ...parsers, ...missing, ...stageFields(config.stages, taker) } as unknown as Fields<T>),
    );
    this.settings = withDefaults(this.options, config, taker);
    const { only, except } = this.options.retry ?? {};
    if (kind === 'rpc' && (only || except))
      this.problem(
        'retry.only and retry.except do nothing here, since a failed call is answered and not retried',
      );
  }

  get isSound(): boolean {
    return this.problems.length === this.earlierProblems;
  }

  problem(text: string): undefined {
    this.problems.push(`${this.definition.label}: ${text}`);
  }

  /** Refuses options that would make this end disagree with the contract's other end. */
  leaveToContract(...keys: (keyof T & string)[]): void {
    if (this.contracts.length === 0) return;
    for (const key of keys.filter((option) => this.options[option] !== undefined)) {
      const remedy =
        key === 'queue' || key === 'exchange' ? "rename it with the module's names option" : 'state it there';
      this.problem(`${key} comes from the contract, so that both ends agree; ${remedy}`);
    }
  }

  queueNamed(name: string, stated: QueueOptions | undefined, defaultType?: 'classic'): QueueDeclaration {
    const origin = { owner: this.definition.label, mode: this.settings.declare };
    const options = this.options.offset === undefined ? stated : { type: 'stream' as const, ...stated };
    return queueDeclaration(name, options, origin, defaultType);
  }

  /** The queue and payload of a consumer or an RPC handler, from its contract or its options. */
  queueSource(this: HandlerBuilder<ConsumerOptions>, defaultType?: 'classic'): Partial<Handler> | undefined {
    const { queue, queueOptions, payload, bindings = [], dialect, pattern } = this.options;
    const contract = this.contracts[0] as QueueContract | RpcContract | undefined;
    this.leaveToContract('queue', 'queueOptions');
    if ((dialect === undefined) !== (pattern === undefined))
      this.problem("pattern and dialect: 'nest' go together");
    const name = contract ? brokerName(contract, this.config.names) : queue;
    if (name === undefined && this.isSound) {
      this.problem(
        `queue is missing or undefined; name it, or set handlers.${this.name}.queue in the module's options`,
      );
    }
    if (name === undefined) return undefined;
    const inherited = defaultType ? undefined : this.config.defaults.queueOptions;
    const stated = contract ? contract.queueOptions : (queueOptions ?? inherited);
    return {
      // A client of @nestjs/microservices declares the queue too, and fails on one that is not classic.
      queue: this.queueNamed(name, stated, dialect === 'nest' ? 'classic' : defaultType),
      bindings,
      pattern: pattern === undefined ? undefined : patternKey(pattern),
      ...this.reading(payload ?? (contract?.kind === 'rpc' ? contract.request : contract?.payload), contract),
    };
  }

  reading(schema: Schema | undefined, contract?: Contract): PayloadType {
    const { parameterType } = this.definition;
    const { batch, contentType } = this.settings;
    const reader = readerFor(schema ?? (!batch && isSchema(parameterType) ? parameterType : undefined));
    // A string payload skips the codecs unless a content type is forced, so the contract's is forced here.
    const agreed = reader.form === 'text' ? contract?.contentType : undefined;
    const format = { ...formatOf(reader, contentType ?? agreed), owner: this.name };
    if (contentType !== undefined && !this.config.codecs.canDecode(contentType, format)) {
      this.problem(`no codec reads contentType "${contentType}"; add one to the module's codecs`);
    }
    if (contract?.kind === 'rpc' || contract?.version === undefined) return { reader, format };
    const { version, upcast } = contract;
    return { reader: { ...reader, versions: { version, upcast } }, format };
  }

  finish(kind: Handler['kind'], parts: Partial<Handler> | undefined): Handler | undefined {
    const settings = this.settingsOn(parts?.queue);
    const { inbox, stages } = this.config;
    for (const clash of optionClashes(stages, settings)) this.problem(clash);
    if (settings.inbox) this.checkInbox(parts?.queue);
    if (!parts || !this.isSound) return undefined;
    const ownInbox = settings.inbox ? inbox?.(this.name, settings, parts.pattern) : undefined;
    return {
      kind,
      name: this.name,
      serviceName: this.config.serviceName,
      label: this.definition.label,
      invoke: this.definition.invoke,
      wrappers: { ...this.definition.wrappers, inbox: ownInbox?.wrapper },
      startGate: ownInbox?.startGate,
      dependency: ownInbox?.dependency,
      readerFor: this.definition.readerFor,
      sendsToOwnQueue: this.definition.sendsToOwnQueue,
      settings,
      stages,
      resultPolicy: withReview(workResultPolicy(settings), ownInbox?.review),
      ...parts,
    } as Handler;
  }

  /** A stream refuses a priority, and a handler has no way to unset the module's default. */
  private settingsOn(queue: QueueDeclaration | undefined): HandlerSettings {
    const isStream = queue?.spec.arguments['x-queue-type'] === 'stream';
    return isStream ? { ...this.settings, priority: this.options.priority } : this.settings;
  }

  private checkInbox(queue: QueueDeclaration | undefined): void {
    if (queue?.temporary)
      this.problem('inbox records messages by their queue, so it cannot work on a temporary one');
    else if (!this.config.inbox) this.problem(`inbox ${NEEDS_OUTBOX}`);
  }

  private readContracts(kind: Contract['kind']): Contract[] {
    const { source, options } = this.definition;
    const decorator = DECORATORS[kind];
    const contracts = [source].flat().filter(isContract);
    const isUsable = Array.isArray(source)
      ? kind === 'event' && source.length > 0 && contracts.length === source.length
      : isObject(source);
    if (!isUsable)
      this.problem(
        `${decorator} needs a contract or options; if it is undefined, look for a circular import`,
      );
    else if (contracts.length === 0 && options !== undefined)
      this.problem(`without a contract, ${decorator} takes all its options in one object`);
    for (const contract of contracts) {
      if (contract.kind !== kind)
        this.problem(`the contract "${contract.name}" is for ${DECORATORS[contract.kind]}`);
      for (const problem of problemsOf(contract)) this.problem(problem);
    }
    return contracts;
  }

  private readOptions(read: OptionParser<T>): T {
    const { definition, problems } = this;
    const hasSource = typeof definition.source === 'object' && definition.source !== null;
    const own = hasSource ? read(statedOptions(definition), `${definition.label}: `, problems) : undefined;
    const path = `handlers.${this.name}`;
    const override = read(
      without(this.config.overrides.get(this.name) ?? {}, definition.ownOptions),
      path,
      problems,
    );
    for (const key of ['name', 'connection'] as const) {
      if (override?.[key] !== undefined)
        problems.push(`${path}.${key} cannot be configured; set it on the decorator`);
    }
    const options = { ...own, ...override, retry: { ...own?.retry, ...override?.retry } } as T;
    for (const [key, rule] of rulesOf(this.config.stages)) {
      const [stated, given] = [own, override].map((source) => (source as StageOptions | undefined)?.[key]);
      if (rule.merge && stated !== undefined && given !== undefined)
        Object.assign(options, { [key]: rule.merge(stated, given) });
    }
    return options;
  }
}

function without(options: unknown, keys: readonly string[] | undefined): unknown {
  if (!keys || !isObject(options)) return options;
  return Object.fromEntries(Object.entries(options).filter(([key]) => !keys.includes(key)));
}

function withDefaults(own: ConsumerOptions, config: HandlerConfig, taker: OptionTaker): HandlerSettings {
  const { declare, stages } = config;
  const defaults: ConsumerDefaults & StageOptions = { ...config.defaults };
  for (const key of optionsNotTakenBy(stages, taker)) delete defaults[key];
  const retry = retrySettings({ ...defaults.retry, ...own.retry });
  const settings = { timeoutMs: DEFAULT_TIMEOUT_MS, declare, ...defaults, ...own, retry };
  for (const stage of stages) Object.assign(settings, stage.defaults?.(own, settings));
  return settings;
}

export function buildConsumer(
  definition: HandlerDefinition,
  config: HandlerConfig,
  problems: string[],
  parsers: CoreFields<ConsumerOptions> = consumerFields,
): Handler | undefined {
  const builder = new HandlerBuilder<ConsumerOptions>(definition, 'queue', parsers, config, problems);
  return builder.finish('consumer', builder.queueSource());
}

/** Gives what the inbox adds to one handler, at boot or when the handler subscribes. */
export type InboxFactory = (name: string, settings: HandlerSettings, pattern?: string) => InboxParts;

interface InboxParts extends Pick<Handler, 'startGate' | 'dependency'> {
  readonly wrapper: HandlerWrapper;
  /** What the inbox makes of the end of an attempt, which it may not see itself. */
  readonly review?: {
    succeeded(delivery: Delivery, ctx: MessageContext): void;
    /** Gives the outcome that replaces a failure which was not the message's fault. Its promise never rejects. */
    excuse(
      failure: Failure,
      ctx: MessageContext,
      batch: readonly MessageContext[],
    ): Promise<Outcome | undefined> | undefined;
  };
}

/** A failure that the inbox puts down to its database does not reach the handler's failure options. */
function withReview(policy: ResultPolicy, review: InboxParts['review']): ResultPolicy {
  if (!review) return policy;
  return {
    ...policy,
    succeeded(value, delivery, ctx) {
      review.succeeded(delivery, ctx);
      return policy.succeeded(value, delivery, ctx);
    },
    failed: (failure, delivery, ctx, batch = [ctx]) =>
      review
        .excuse(failure, ctx, batch)
        ?.then((outcome) => outcome ?? policy.failed(failure, delivery, ctx)) ??
      policy.failed(failure, delivery, ctx),
  };
}
