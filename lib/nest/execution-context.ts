import {
  type ArgumentsHost,
  createParamDecorator,
  type ExecutionContext,
  type PipeTransform,
  type Type,
} from '@nestjs/common';
import type { MessageContext } from '../messages/message.js';
import { RabbitError } from '../primitives/errors.js';

const CONTEXT_TYPE = 'rabbitmq';

/** What a guard, an interceptor, a filter or a parameter decorator is running for. */
export interface RabbitArguments<Payload = unknown> {
  readonly payload: Payload;
  readonly ctx: MessageContext;
  /** Set in the interceptors and filters of a batch handler. `payload` and `ctx` are then its first message's. */
  readonly batch?: { readonly payloads: Payload[]; readonly contexts: MessageContext[] };
}

/** The message behind an `ExecutionContext` or `ArgumentsHost`. Throws unless `getType()` is `'rabbitmq'`. */
export function switchToRabbit<Payload = unknown>(host: ArgumentsHost): RabbitArguments<Payload> {
  const type = host.getType<string>();
  if (type !== CONTEXT_TYPE) {
    const remedy = `check that getType() is '${CONTEXT_TYPE}' first`;
    throw new RabbitError('CONFIG', `switchToRabbit got a context of type '${type}'; ${remedy}`);
  }
  const [payload, ctx] = host.getArgs<[unknown, MessageContext | MessageContext[]]>();
  if (!Array.isArray(ctx)) return { payload: payload as Payload, ctx };
  const payloads = payload as Payload[];
  return { payload: payloads[0] as Payload, ctx: ctx[0]!, batch: { payloads, contexts: ctx } };
}

export class MessageExecutionContext implements ExecutionContext {
  constructor(
    private readonly args: [payload: unknown, ctx: MessageContext | MessageContext[]],
    private readonly type: Type,
    private readonly handler: Function,
  ) {}

  getType<T extends string>(): T {
    return CONTEXT_TYPE as T;
  }

  getClass<T>(): Type<T> {
    return this.type as Type<T>;
  }

  getHandler(): Function {
    return this.handler;
  }

  getArgs<T extends unknown[]>(): T {
    return this.args as unknown as T;
  }

  getArgByIndex<T>(index: number): T {
    return this.args[index] as T;
  }

  switchToRpc(): ReturnType<ArgumentsHost['switchToRpc']> {
    return { getData: () => this.getArgByIndex(0), getContext: () => this.getArgByIndex(1) };
  }

  /** The request is the context: were it the payload, any sender could supply `request.user`. */
  switchToHttp(): ReturnType<ArgumentsHost['switchToHttp']> {
    return { getRequest: <T>() => switchToRabbit(this).ctx as T, getResponse: absent, getNext: absent };
  }

  switchToWs(): ReturnType<ArgumentsHost['switchToWs']> {
    return { getData: () => this.getArgByIndex(0), getClient: absent, getPattern: () => '' };
  }
}

function absent<T>(): T {
  return undefined as T;
}

/** Marks the factories of this library's decorators. A user's own has no role. */
export const ROLE: unique symbol = Symbol.for('nestjs-warren:parameter');

type Pipe = PipeTransform | Type<PipeTransform>;
type Role = 'payload' | 'ctx' | 'header';

export type ParameterFactory = ((data: any, context: ExecutionContext) => unknown) & {
  [ROLE]?: Role;
  /** A batch's handler gets one value in place of a list. It is read just before the call, and passes no pipe. */
  isShared?: boolean;
};

function factory(
  role: Role,
  read: (message: RabbitArguments<any>, key?: string) => unknown,
): ParameterFactory {
  const extract: ParameterFactory = (key, context) => read(switchToRabbit(context), key ?? undefined);
  return Object.assign(extract, { [ROLE]: role });
}

export const readPayload: ParameterFactory = factory('payload', ({ payload }, key) =>
  key === undefined ? payload : payload?.[key],
);
export const readContext: ParameterFactory = factory('ctx', ({ ctx }) => ctx);
const readHeader = factory('header', ({ ctx: { headers } }, name) => {
  if (name === undefined) return headers;
  return Object.hasOwn(headers, name) ? headers[name] : undefined;
});

/** The payload, or one of its properties. The class of a parameter that takes all of it is its schema. */
export const MessagePayload: (propertyOrPipe?: string | Pipe, ...pipes: Pipe[]) => ParameterDecorator =
  createParamDecorator(readPayload);

/** The `MessageContext`. */
export const MessageCtx: () => ParameterDecorator = createParamDecorator(readContext);

/** The header with exactly this name, or with no name all of them. */
export const MessageHeader: (name?: string, ...pipes: Pipe[]) => ParameterDecorator =
  createParamDecorator(readHeader);
