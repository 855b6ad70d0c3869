import { type QueueOptions, statedQueueType } from '../../messages/contracts/contract.js';
import { errorText, hasCode, ignore, RabbitError, unless } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import type { ChannelLender, LentChannel, TemporaryConnections } from '../connection/lenders.js';
import {
  brokerReply,
  type BrokerReply,
  type ExchangeSpec,
  isBrokerReply,
  type QueueSpec,
  type QueueStatus,
} from '../port.js';
import {
  type Declaration,
  describeDeclaration,
  type ExchangeDeclaration,
  type QueueDeclaration,
} from './declaration.js';
import { LongNames, OptionalFeatures } from './risky-operations.js';

interface DeclareRules {
  /** Whether a check that the account may not make is a failure. By default it means "cannot tell", and passes. */
  readonly mustBeSure?: boolean;
  /** Called on finding that the queue or exchange does not exist, before it is created. */
  readonly onMissing?: () => void;
}

/** Without these, a wait queue does not hand its messages back. The broker compares them before our other arguments. */
const WAIT_ARGUMENTS = ['x-message-ttl', 'x-dead-letter-exchange', 'x-dead-letter-routing-key'];

/** Carries out one declaration, and never deletes anything. */
export class Declarer {
  readonly features: OptionalFeatures;
  private readonly longNames: LongNames;

  constructor(
    private readonly channels: ChannelLender,
    temporaryConnections?: TemporaryConnections,
    private readonly log?: Log,
    vhost?: string,
  ) {
    this.features = new OptionalFeatures(channels, temporaryConnections);
    this.longNames = new LongNames(channels, temporaryConnections, vhost);
  }

  /** Resolves with a queue's status, if known. Fails with `TOPOLOGY_CONFLICT`, `ACCESS_REFUSED` or a transient error. */
  async declare(declaration: Declaration, rules: DeclareRules = {}): Promise<QueueStatus | void> {
    try {
      if (declaration.kind === 'queue') return await this.queue(declaration, rules);
      if (declaration.kind === 'exchange') return await this.exchange(declaration, rules);
      // AMQP has no way to ask whether a binding exists.
      if (declaration.mode === 'assert')
        await this.channels.lend((channel) => channel.bind(declaration.spec));
    } catch (error) {
      throw explain(error, declaration);
    }
  }

  private async queue(declaration: QueueDeclaration, rules: DeclareRules): Promise<QueueStatus | undefined> {
    const { spec, stated, mode, temporary } = declaration;
    const look = (): Promise<QueueStatus> =>
      spec.exclusive
        ? this.channels.lend((channel) => channel.checkQueue(spec.name))
        : this.longNames.checkQueue(spec.name);
    const check = (): Promise<QueueStatus | undefined> => this.check(look(), rules);
    if (temporary) return this.declareQueue({ ...spec, name: '' });
    if (mode === 'assert' && stated) {
      if (rules.onMissing) await check().catch(unless('NOT_FOUND', 'ACCESS_REFUSED'));
      return this.statedQueue(spec, stated);
    }
    try {
      const status = await check();
      // The queue exists, so declaring it only compares. An account that may not configure it cannot compare.
      if (status && stated) await this.statedQueue(spec, stated).catch(unless('ACCESS_REFUSED'));
      if (status && declaration.role === 'wait') await this.compareWaitQueue(spec);
      return status;
    } catch (error) {
      if (mode !== 'assert' || !hasCode(error, 'NOT_FOUND')) throw error;
    }
    try {
      return await this.declareQueue(spec);
    } catch (error) {
      // Someone else created it in the meantime.
      if (!isBrokerReply(error, 'inequivalent')) throw error;
      return check();
    }
  }

  /** A difference is only a warning, because a policy, which a client cannot see, may supply the argument. */
  private async compareWaitQueue(spec: QueueSpec): Promise<void> {
    const reply = await this.declareQueue(spec).then(() => undefined, brokerReply);
    if (reply?.kind !== 'inequivalent' || !WAIT_ARGUMENTS.includes(reply.argument)) return;
    const { argument, current } = reply;
    const found = current === undefined ? `no ${argument}` : `${argument} "${current}"`;
    this.log?.warn(
      `The wait queue "${spec.name}" has ${found}, where ${JSON.stringify(spec.arguments[argument])} is expected. ` +
        'Unless a policy makes up for that, its messages may return at the wrong time or never. ' +
        'Move them out, and create the queue again with the expected arguments',
    );
  }

  /** An existing queue need not have the arguments that are only our defaults, so those give way. */
  private async statedQueue(spec: QueueSpec, stated: QueueOptions): Promise<QueueStatus> {
    try {
      return await this.declareQueue(spec);
    } catch (error) {
      const reply = brokerReply(error);
      if (reply?.kind !== 'inequivalent' || !isOnlyDefault(reply.argument, stated)) throw error;
      const { argument, current } = reply;
      const value = current !== undefined && argument === 'x-delivery-limit' ? Number(current) : current;
      if (Object.is(value, spec.arguments[argument])) throw error;
      return this.statedQueue({ ...spec, arguments: { ...spec.arguments, [argument]: value } }, stated);
    }
  }

  private async exchange({ spec, stated, mode }: ExchangeDeclaration, rules: DeclareRules): Promise<void> {
    const look = (): Promise<true> => this.longNames.checkExchange(spec.name).then(() => true);
    const check = (): Promise<true | undefined> => this.check(look(), rules);
    if (spec.name.startsWith('amq.')) return check().then(ignore);
    if (mode !== 'assert' && (!(await check()) || stated === 'nothing')) return;
    if (mode === 'assert' && rules.onMissing) await check().catch(unless('NOT_FOUND', 'ACCESS_REFUSED'));
    try {
      await this.declareExchange(spec);
    } catch (error) {
      // An account may be allowed to use an exchange that it may not configure.
      if (hasCode(error, 'ACCESS_REFUSED')) return check().then(ignore, () => Promise.reject(error));
      const reply = brokerReply(error);
      if (reply?.kind !== 'inequivalent') throw error;
      const isStated = stated === 'all' || (stated === 'type' && reply.argument === 'type');
      if (isStated) throw error;
    }
  }

  /** Gives `undefined` when the account may not look. Newer brokers want some permission even for a passive declare. */
  private async check<T>(checking: Promise<T>, rules: DeclareRules): Promise<T | undefined> {
    try {
      return await checking;
    } catch (error) {
      if (isBrokerReply(error, 'missing')) rules.onMissing?.();
      if (rules.mustBeSure || !hasCode(error, 'ACCESS_REFUSED')) throw error;
      return undefined;
    }
  }

  private declareQueue(spec: QueueSpec): Promise<QueueStatus> {
    const declare = (channel: LentChannel): Promise<QueueStatus> => channel.declareQueue(spec);
    if (spec.exclusive) return this.channels.lend(declare);
    return spec.durable
      ? this.longNames.declare(spec.name, declare)
      : this.features.use('transient queues', declare);
  }

  private declareExchange(spec: ExchangeSpec): Promise<void> {
    const declare = (channel: LentChannel): Promise<void> => channel.declareExchange(spec);
    return spec.type.startsWith('x-')
      ? this.features.use(spec.type, declare)
      : this.longNames.declare(spec.name, declare);
  }
}

/** Whether this library chose the queue argument, because the user's options do not state it. */
function isOnlyDefault(argument: string, stated: QueueOptions): boolean {
  if (argument === 'x-queue-type') return statedQueueType(stated) === undefined;
  return argument === 'x-delivery-limit' && stated.arguments?.[argument] === undefined;
}

function explain(cause: unknown, declaration: Declaration): unknown {
  if (!hasCode(cause, 'NOT_FOUND', 'PRECONDITION_FAILED', 'ACCESS_REFUSED')) return cause;
  const subject = `${declaration.owner}: ${describeDeclaration(declaration)}`;
  const words = errorText(cause);
  if (hasCode(cause, 'ACCESS_REFUSED')) {
    const remedy = "grant the permission, or create it beforehand and set declare: 'check' or 'off'";
    return new RabbitError('ACCESS_REFUSED', `${subject} may not be declared (${words}); ${remedy}`, {
      cause,
    });
  }
  const problem =
    hasCode(cause, 'NOT_FOUND') && declaration.mode === 'check'
      ? `does not exist, and declare is 'check'; create it, or set declare: 'assert'`
      : conflict(brokerReply(cause), words);
  return new RabbitError('TOPOLOGY_CONFLICT', `${subject} ${problem}`, { cause });
}

function conflict(reply: BrokerReply | undefined, words: string): string {
  switch (reply?.kind) {
    case 'inequivalent':
      return (
        `exists with another "${reply.argument}" (${words}); state the options that it has, ` +
        'state none to use it as it is, or move to a new name'
      );
    case 'transient-queue':
      return (
        'is neither durable nor exclusive, which this broker refuses; remove durable: false, make the queue ' +
        'exclusive, or set deprecated_features.permit.transient_nonexcl_queues = true on the broker'
      );
    case 'unsupported':
      return `cannot be declared (${words}); enable its plugin`;
    default:
      return `cannot be declared (${words})`;
  }
}
