import { isObject } from '../../primitives/option-parser.js';
import type { ListedQueue, OperatorPolicies } from './management-api.js';

/** One setting that is in force on a queue, and where it comes from. */
export interface Setting {
  readonly key: string;
  readonly value: unknown;
  /** Unset when the setting is an argument of the queue. */
  readonly policy?: { readonly name: string; readonly isOperator: boolean };
}

/** Resolves a queue's arguments against its policies, as the broker does. */
export class QueueSettings {
  constructor(
    readonly queue: ListedQueue,
    private readonly operatorPolicies: OperatorPolicies | undefined,
    /** The broker's, or `NaN` if it is not known. */
    readonly majorVersion: number,
  ) {}

  /** A dead-letter exchange keeps what the queue drops, so nothing is lost. */
  get deadLetters(): boolean {
    return this.choice('dead-letter-exchange') !== undefined;
  }

  /** Of two limits the lower one applies. A negative one means no limit. */
  limit(key: string): Setting | undefined {
    return [this.fromArgument(key), this.fromPolicy(key)]
      .filter((setting) => setting !== undefined && Number(setting.value) >= 0)
      .sort((a, b) => Number(a?.value) - Number(b?.value))[0];
  }

  /** A negative limit, from the argument or from the policy. */
  negative(key: string): Setting | undefined {
    return [this.fromArgument(key), this.fromPolicy(key)].find((setting) => Number(setting?.value) < 0);
  }

  /** The argument wins, except for a quorum queue's `overflow`, where the policy does. */
  choice(key: string): Setting | undefined {
    const [argument, policy] = [this.fromArgument(key), this.fromPolicy(key)];
    return key === 'overflow' && this.queue.type === 'quorum' ? (policy ?? argument) : (argument ?? policy);
  }

  private fromArgument(key: string): Setting | undefined {
    const value = this.queue.arguments?.[`x-${key}`];
    return value === undefined ? undefined : { key, value };
  }

  private fromPolicy(key: string): Setting | undefined {
    const { effective_policy_definition: definition, policy, operator_policy: operator } = this.queue;
    const value = isObject(definition) ? definition[key] : undefined;
    if (value === undefined) return undefined;
    if (operator && (!policy || this.operatorPolicies?.get(operator)?.[key] === value))
      return { key, value, policy: { name: operator, isOperator: true } };
    // Without the right to read operator policies, either of the two may be the source.
    const name = operator && !this.operatorPolicies ? `${policy}" or "${operator}` : (policy ?? '');
    return { key, value, policy: { name, isOperator: false } };
  }
}
