import type { RpcContract } from '../../messages/contracts/contract.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import type { WireMessage } from '../../messages/message.js';
import { type Envelope, LazyIncomingInfo } from '../../messages/middleware-chain.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText, type RabbitError, type RabbitErrorCode } from '../../primitives/errors.js';
import { Fifo } from '../../primitives/fifo.js';
import { formatOf, type Target } from '../../publishing/building/targets.js';
import {
  checkResult,
  nestReplies,
  plainReplies,
  type Reply,
  type ReplyDeps,
  type ReplyDialect,
  replyFormat,
  type ResultRules,
  VALUE_OVERHEAD_BYTES,
} from '../wire/reply-format.js';

export interface ReplyListener {
  /** `value` is the schema's output for the reply's result, and `bytes` is the size of its body. */
  accept(reply: Reply, value: unknown, bytes: number): void;
  outOfSequence(why: string): void;
  fail(code: RabbitErrorCode, why: string, cause?: unknown): void;
}

/** Takes one call's replies through the `incoming` middleware, the codec and the schema, strictly in order. */
export class ReplyReader {
  /** The replies behind one whose middleware or schema is still working. The list exists only meanwhile. */
  private waiting: Fifo<WireMessage> | undefined;
  private waitingBytes: number = 0;
  private readCount: number = 0;
  private controller: AbortController | undefined;
  private isStopped: boolean = false;

  constructor(
    private readonly expectation: Expectation,
    /** Flow control lets this many replies wait, whatever their size. */
    private readonly window: number,
    private readonly listener: ReplyListener,
    private readonly deps: ReplyDeps,
  ) {}

  get isBusy(): boolean {
    return this.waiting !== undefined;
  }

  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  add(message: WireMessage): void {
    if (!this.waiting) {
      const reading = this.read(message);
      if (reading) void this.readOnAfter(reading, (this.waiting = new Fifo()));
      return;
    }
    const maxBufferedBytes = this.deps.bufferLimit.maxBytes;
    this.waiting.push(message);
    this.waitingBytes += weightOf(message);
    if (this.waitingBytes <= maxBufferedBytes || this.waiting.size <= this.window + 1) return;
    const backlog = `${this.waiting.size} replies wait for the schema or the incoming middleware`;
    this.listener.fail(
      'BUFFER_FULL',
      `${backlog}, and maxBufferedBytes is ${maxBufferedBytes}; use rpc.iterate`,
    );
  }

  stop(error: RabbitError | undefined): void {
    this.isStopped = true;
    this.waiting?.takeAll();
    if (error && this.deps.middleware.incoming) (this.controller ??= new AbortController()).abort(error);
  }

  private async readOnAfter(reading: Promise<void>, waiting: Fifo<WireMessage>): Promise<void> {
    await reading;
    for (let next = waiting.shift(); next; next = waiting.shift()) {
      this.waitingBytes -= weightOf(next);
      await this.read(next);
    }
    this.waiting = undefined;
  }

  /** Never throws or rejects: a reply that cannot be read fails the call. */
  private read(message: WireMessage): Promise<void> | undefined {
    try {
      const opened = this.open(message);
      const reading =
        opened instanceof Promise ? opened.then((plain) => this.decode(plain)) : this.decode(opened);
      return reading?.catch((error: unknown) => this.refuse(error));
    } catch (error) {
      this.refuse(error);
      return undefined;
    }
  }

  private open(message: WireMessage): WireMessage | Promise<Envelope> {
    const { middleware, codecs } = this.deps;
    if (message.body.length > codecs.maxBytes)
      throw new Error(`the body has ${message.body.length} bytes, and maxMessageBytes is ${codecs.maxBytes}`);
    if (!middleware.incoming) return message;
    return middleware.incoming(message, new LazyIncomingInfo('reply', undefined, this));
  }

  private decode(message: WireMessage): Promise<void> | undefined {
    if (this.isStopped) return undefined;
    const { expectation, listener, deps } = this;
    const reply = expectation.dialect.read(message, deps.codecs, expectation.format);
    const expected = this.readCount++;
    if (reply.sequence !== undefined && reply.sequence !== expected) {
      listener.outOfSequence(`reply ${expected} of the stream was due, and ${reply.sequence} came`);
      return undefined;
    }
    const bytes = message.body.length;
    const checked = checkResult(reply, message, expectation, deps);
    if (checked instanceof Promise) return checked.then((value) => listener.accept(reply, value, bytes));
    listener.accept(reply, checked, bytes);
    return undefined;
  }

  private refuse(error: unknown): void {
    // A middleware that would park a message has no queue to park a reply in.
    const why =
      error instanceof Outcome
        ? `a middleware refused the reply: ${error.options.reason ?? `Outcome.${error.kind}`}`
        : errorText(error);
    this.listener.fail('INVALID_REPLY', why, error);
  }
}

function weightOf({ body }: WireMessage): number {
  return body.length + VALUE_OVERHEAD_BYTES;
}

/** How a call's replies are read. */
export interface Expectation extends ResultRules {
  readonly dialect: ReplyDialect;
}

const PLAIN: Expectation = { dialect: plainReplies, format: {} };
const NEST: Expectation = { dialect: nestReplies, format: {} };
const known = new WeakMap<RpcContract, Expectation>();

export function expectationOf(contract: RpcContract | undefined, target: Target): Expectation {
  if (!contract) return target.pattern === undefined ? PLAIN : NEST;
  let expectation = known.get(contract);
  if (!expectation) {
    const reader = readerFor(contract.response);
    const format = replyFormat(formatOf(reader, reader.form === 'text' ? contract.contentType : undefined));
    known.set(contract, (expectation = { dialect: plainReplies, format, check: reader.check }));
  }
  return expectation;
}
