import {
  type Declaration,
  type DeclareMode,
  exchangeDeclaration,
  NO_NEEDS,
  queueDeclaration,
} from '../../broker/topology/declaration.js';
import { ladderDelay, type QueueRoute, waitRoute } from '../../broker/topology/side-queues.js';
import { type BodyFormat, JSON_TYPE } from '../../messages/codecs/codec.js';
import { isNestPattern, type NestPattern, patternKey } from '../../messages/codecs/nest-envelope.js';
import {
  brokerName,
  type Contract,
  isContract,
  type Names,
  problemsOf,
  type QueueOptions,
} from '../../messages/contracts/contract.js';
import { type PayloadReader, readerFor } from '../../messages/contracts/payload-reader.js';
import { configError, refusal } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import {
  fields,
  isObject,
  name,
  oneOf,
  type OptionParser,
  satisfying,
  shortText,
} from '../../primitives/option-parser.js';

/** A handler of `@nestjs/microservices`: on its `queue`, or behind its `exchange` when it uses `wildcards`. */
export type NestTarget = { dialect: 'nest'; pattern: NestPattern } & (
  { queue: string } | { exchange: string }
);

/** Where a message goes, and in what form. */
export interface Target {
  readonly exchange: string;
  readonly routingKey: string;
  /** What must exist on the broker before a message is written. */
  readonly needs: readonly Declaration[];
  readonly format: BodyFormat;
  readonly check?: PayloadReader['check'];
  /** Set for an event. */
  readonly type?: string;
  /** Set for a contract that has a version. */
  readonly version?: number;
  /** Set for the `nest` dialect. */
  readonly pattern?: NestPattern;
}

export const patternParser: OptionParser<NestPattern> = satisfying(
  'a string, a number, or an object of those',
  isNestPattern,
);

const addressParser = fields({
  queue: name,
  exchange: shortText,
  routingKey: shortText,
  dialect: oneOf('nest'),
  pattern: patternParser,
});

const ANY_FORMAT: BodyFormat = {};
const METHODS = { queue: 'publisher.send', event: 'publisher.emit', rpc: 'rpc.call' } as const;

export function formatOf(reader: PayloadReader, contentType: string | undefined): BodyFormat {
  return { form: reader.form, codecs: reader.codecs, contentType };
}

/** Turns what a user names as a destination into a target. Throws `INVALID_MESSAGE`, or `CONFIG` for a contract. */
export class Targets {
  private readonly known = new WeakMap<Contract, Target>();

  /** `republishExchangeOf` gives the exchange through which a queue's wait queues are reached, or `''`. */
  constructor(
    private readonly names: Names,
    private readonly mode: DeclareMode,
    private readonly republishExchangeOf: (queue: string) => string = () => '',
  ) {}

  route(exchange: unknown, routingKey: unknown): Target {
    if (typeof exchange !== 'string' || !fitsShort(exchange)) {
      throw refusal('INVALID_MESSAGE', 'The exchange must be a string of at most 255 bytes');
    }
    if (typeof routingKey !== 'string' || !fitsShort(routingKey)) {
      throw refusal('INVALID_MESSAGE', 'The routing key or queue must be a string of at most 255 bytes');
    }
    return { exchange, routingKey, needs: NO_NEEDS, format: ANY_FORMAT };
  }

  /** A queue's name, an address, or a contract of one of these kinds. */
  destination(destination: unknown, ...kinds: Contract['kind'][]): Target {
    if (typeof destination === 'string' && destination !== '') return this.route('', destination);
    if (isContract(destination)) return this.contract(destination, kinds);
    if (isObject(destination)) return this.address(destination);
    throw refusal('INVALID_MESSAGE', `The destination must be a queue's name or a contract`);
  }

  /** The destination of `send`. With a `replyTo`, it may be an RPC contract. */
  queue(queue: unknown, replyTo: unknown): Target {
    return replyTo === undefined ? this.destination(queue, 'queue') : this.destination(queue, 'queue', 'rpc');
  }

  event(event: unknown): Target {
    if (isContract(event)) return this.contract(event, ['event']);
    throw refusal('INVALID_MESSAGE', 'emit takes a contract from defineEvent; without one, use publish');
  }

  /** The way into a queue after a wait of at least `delayMs`. */
  delayed(queue: string, delayMs: number): QueueRoute {
    const owner = `A delayed send to "${queue}"`;
    const via = this.republishExchangeOf(queue);
    return waitRoute(queue, ladderDelay(delayMs), { owner, mode: this.mode, via });
  }

  /** A sender declares exactly what a handler would. */
  queueNeeds(queue: string, options: QueueOptions | undefined, owner: string): Declaration[] {
    return [queueDeclaration(queue, options, { owner, mode: this.mode })];
  }

  exchangeNeeds(exchange: string, owner: string): Declaration[] {
    return [exchangeDeclaration(exchange, { type: 'topic' }, 'type', { owner, mode: this.mode })];
  }

  private contract(contract: Contract, kinds: Contract['kind'][]): Target {
    if (!kinds.includes(contract.kind)) {
      throw refusal('INVALID_MESSAGE', `The contract "${contract.name}" is for ${METHODS[contract.kind]}`);
    }
    let target = this.known.get(contract);
    if (!target) this.known.set(contract, (target = this.build(contract)));
    return target;
  }

  private build(contract: Contract): Target {
    if (problemsOf(contract).length > 0) throw refusal('CONFIG', configError(problemsOf(contract)).message);
    const reader = readerFor(contract.kind === 'rpc' ? contract.request : contract.payload);
    const version = contract.kind === 'rpc' ? undefined : contract.version;
    const body = { format: formatOf(reader, contract.contentType), check: reader.check, version };
    const named = brokerName(contract, this.names);
    const owner = `The contract "${contract.name}"`;
    if (contract.kind === 'event') {
      const needs = this.exchangeNeeds(named, owner);
      return { exchange: named, routingKey: contract.name, type: contract.name, needs, ...body };
    }
    // A call never declares: a queue without its service would turn NO_RESPONDER into a long wait.
    const needs = contract.kind === 'rpc' ? NO_NEEDS : this.queueNeeds(named, contract.queueOptions, owner);
    return { exchange: '', routingKey: named, needs, ...body };
  }

  private address(value: object): Target {
    const problems: string[] = [];
    const { queue, exchange, routingKey, dialect, pattern } = addressParser(value, 'target', problems) ?? {};
    if (problems.length === 0 && (queue === undefined) === (exchange === undefined)) {
      problems.push('target must have either queue or exchange');
    }
    if ((dialect === undefined) !== (pattern === undefined)) {
      problems.push("target.pattern and dialect: 'nest' go together");
    }
    if (problems.length > 0) throw refusal('INVALID_MESSAGE', problems.join('; '));
    if (pattern === undefined) return this.route(exchange ?? '', queue ?? routingKey);
    const route = this.route(exchange ?? '', queue ?? routingKey ?? patternKey(pattern));
    return { ...route, pattern, format: { contentType: JSON_TYPE } };
  }
}
