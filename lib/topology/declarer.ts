import type { ChannelLender } from '../connection/channel-lender.js';
import { statedQueueType } from '../contracts/queue-options.js';
import { hasCode, RabbitError } from '../message/errors.js';
import { errorText } from '../logging/text.js';
import type { QueueSpec, QueueStatus } from '../transport/port.js';
import {
  type Declaration,
  describeDeclaration,
  type ExchangeDeclaration,
  type QueueDeclaration,
} from './declaration.js';

/** Carries out one declaration. It never deletes anything. */
export class Declarer {
  constructor(private readonly channels: ChannelLender) {}

  /** Resolves with a queue's status. Fails with `TOPOLOGY_CONFLICT`, `ACCESS_REFUSED` or a transient error. */
  async declare(declaration: Declaration): Promise<QueueStatus | void> {
    try {
      if (declaration.kind === 'queue') return await this.queue(declaration);
      if (declaration.kind === 'exchange') return await this.exchange(declaration);
      // AMQP has no way to ask whether a binding exists.
      if (declaration.mode === 'assert')
        await this.channels.lend((channel) => channel.bind(declaration.spec));
    } catch (error) {
      throw explain(error, declaration);
    }
  }

  private async queue(declaration: QueueDeclaration): Promise<QueueStatus> {
    const { spec, stated, mode, temporary } = declaration;
    const check = (): Promise<QueueStatus> => this.channels.lend((channel) => channel.checkQueue(spec.name));
    if (temporary) return this.channels.lend((channel) => channel.declareQueue({ ...spec, name: '' }));
    if (mode === 'assert' && stated) return this.statedQueue(declaration, spec);
    try {
      const status = await check();
      // It exists, so declaring it only compares. An account that may not configure it cannot compare.
      if (stated) await this.statedQueue(declaration, spec).catch(unless('ACCESS_REFUSED'));
      return status;
    } catch (error) {
      if (mode !== 'assert' || !hasCode(error, 'NOT_FOUND')) throw error;
    }
    try {
      return await this.channels.lend((channel) => channel.declareQueue(spec));
    } catch (error) {
      // Someone else created it in the meantime.
      if (differingArgument(error) === undefined) throw error;
      return check();
    }
  }

  /** An existing queue need not have the arguments that are only our defaults, so those give way. */
  private async statedQueue(declaration: QueueDeclaration, spec: QueueSpec): Promise<QueueStatus> {
    try {
      return await this.channels.lend((channel) => channel.declareQueue(spec));
    } catch (error) {
      const argument = differingArgument(error);
      const { stated = {} } = declaration;
      const isStated =
        argument === 'x-queue-type' ? statedQueueType(stated) : stated.arguments?.[argument ?? ''];
      const isDefault = argument === 'x-queue-type' || argument === 'x-delivery-limit';
      if (!isDefault || isStated !== undefined) throw error;
      const current = currentValue(error, argument);
      if (current === spec.arguments[argument]) throw error;
      return this.statedQueue(declaration, {
        ...spec,
        arguments: { ...spec.arguments, [argument]: current },
      });
    }
  }

  private async exchange({ spec, stated, mode }: ExchangeDeclaration): Promise<void> {
    const check = (): Promise<void> => this.channels.lend((channel) => channel.checkExchange(spec.name));
    if (spec.name.startsWith('amq.')) return check();
    if (mode !== 'assert') await check();
    if (mode !== 'assert' && stated === 'nothing') return;
    try {
      await this.channels.lend((channel) => channel.declareExchange(spec));
    } catch (error) {
      if (hasCode(error, 'ACCESS_REFUSED')) {
        // An account may be allowed to use an exchange that it may not configure.
        return check().catch(() => Promise.reject(error));
      }
      const argument = differingArgument(error);
      if (argument === undefined || stated === 'all' || (stated === 'type' && argument === 'type'))
        throw error;
    }
  }
}

function unless(code: RabbitError['code']): (error: unknown) => void {
  return (error) => {
    if (!hasCode(error, code)) throw error;
  };
}

export function differingArgument(error: unknown): string | undefined {
  return hasCode(error, 'PRECONDITION_FAILED')
    ? /inequivalent arg '([^']+)'/.exec(errorText(error))?.[1]
    : undefined;
}

export function currentValue(error: unknown, argument: string): string | number | undefined {
  const value = /current is (?:the value )?'([^']*)'/.exec(errorText(error))?.[1];
  return value !== undefined && argument === 'x-delivery-limit' ? Number(value) : value;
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
  const argument = differingArgument(cause);
  let problem = `cannot be declared (${words})`;
  if (argument !== undefined) {
    problem =
      `exists with another "${argument}" (${words}); state the options that it has, ` +
      'state none to use it as it is, or move to a new name';
  } else if (hasCode(cause, 'NOT_FOUND') && declaration.mode === 'check') {
    problem = `does not exist, and declare is 'check'; create it, or set declare: 'assert'`;
  }
  return new RabbitError('TOPOLOGY_CONFLICT', `${subject} ${problem}`, { cause });
}
