import { createParamDecorator, type ExecutionContext, type PipeTransform, type Type } from '@nestjs/common';
import { type RabbitArguments, switchToRabbit } from './execution-context.js';

const ROLE = Symbol.for('nestjs-warren:parameter');

type Pipe = PipeTransform | Type<PipeTransform>;
type Role = 'payload' | 'ctx' | 'header';

export type ParameterFactory = ((data: any, context: ExecutionContext) => unknown) & { [ROLE]?: Role };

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

/** Gives `undefined` for a user's own decorator. */
export function roleOf(extract: ParameterFactory): Role | undefined {
  return extract[ROLE];
}

/** The payload, or one of its properties. The class of a parameter that takes all of it is its schema. */
export const MessagePayload: (propertyOrPipe?: string | Pipe, ...pipes: Pipe[]) => ParameterDecorator =
  createParamDecorator(readPayload);

/** The `MessageContext`. */
export const MessageCtx: () => ParameterDecorator = createParamDecorator(readContext);

/** The header with exactly this name, or with no name all of them. */
export const MessageHeader: (name?: string, ...pipes: Pipe[]) => ParameterDecorator =
  createParamDecorator(readHeader);
