import {
  duration,
  fields,
  flag,
  listOf,
  name,
  oneOf,
  type OptionParser,
} from '../../messages/options/option-parser.js';

export interface TestBrokerOptions {
  /**
   * With `real`, the default, delays pass by themselves and can also be skipped. With `frozen` they pass only
   * through `skipDelays` and `advance`, so that a slow machine cannot change what a test sees.
   */
  delays?: 'real' | 'frozen';
  /** How long `idle` and all that includes it may wait. Default 4000. */
  idleTimeoutMs?: number;
  /** Queue, exchange and consumer arguments that are not modelled, and that should be accepted with no effect. */
  ignoreArguments?: readonly string[];
  /** Puts all named connections on one virtual host. By default each has its own. */
  shareVhost?: boolean;
}

export const testBrokerOptionsParser: OptionParser<TestBrokerOptions> = fields<TestBrokerOptions>({
  delays: oneOf('real', 'frozen'),
  idleTimeoutMs: duration(1),
  ignoreArguments: listOf(name),
  shareVhost: flag,
});
