import { type Contract, isContract } from '../../messages/contracts/contract.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import { formatOf, type Target } from '../../publishing/building/targets.js';
import {
  nestReplies,
  plainReplies,
  type ReplyDialect,
  replyFormat,
  type ResultRules,
} from '../wire/reply-format.js';

/** How a call's replies are read. */
export interface Expectation extends ResultRules {
  readonly dialect: ReplyDialect;
}

const PLAIN: Expectation = { dialect: plainReplies, format: {} };
const NEST: Expectation = { dialect: nestReplies, format: {} };
const known = new WeakMap<Contract, Expectation>();

export function expectationOf(destination: unknown, target: Target): Expectation {
  if (!isContract(destination) || destination.kind !== 'rpc')
    return target.pattern === undefined ? PLAIN : NEST;
  let expectation = known.get(destination);
  if (!expectation) {
    const reader = readerFor(destination.response);
    const format = replyFormat(
      formatOf(reader, reader.form === 'text' ? destination.contentType : undefined),
    );
    known.set(destination, (expectation = { dialect: plainReplies, format, check: reader.check }));
  }
  return expectation;
}
