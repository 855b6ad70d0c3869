import type { ServerResponse } from 'node:http';
import { fields, type Fields } from '../../primitives/option-parser.js';
import { HttpError } from './http.js';
import type { Operations } from './operations.js';
import type { ServedConnection } from './served-connection.js';

export interface Call {
  /** The connection that the request names, or else the first. */
  readonly connection: ServedConnection;
  readonly operations: Operations;
  readonly response: ServerResponse;
  /** Who is asking, for the log. */
  readonly by: string;
  /** The process that answers. */
  readonly instance: string | undefined;
  /** Logs that the caller does this, as in `pause the consumer of "emails"`, and later how it ended. */
  readonly audit: (action: string) => void;
}

export interface Route {
  /** A `read` and a `scan` are GET requests, and a `write` is a POST. A `scan` reads a poison queue. */
  readonly kind: 'read' | 'scan' | 'write';
  /** Resolves with the reply, unless it has written one itself. */
  run(input: unknown, call: Call): Promise<unknown>;
}

/** A route whose input has these fields and no others. */
export function route<Input>(
  kind: Route['kind'],
  known: Fields<Input>,
  required: (keyof Input & string)[],
  run: (input: Input, call: Call) => Promise<unknown>,
): Route {
  const parser = fields<Input>(known, ...required);
  const checked = (input: unknown): Input => {
    const problems: string[] = [];
    const read = parser(input, '', problems);
    if (read !== undefined && problems.length === 0) return read;
    throw new HttpError(400, 'CONFIG', `The request is not valid: ${problems.join('; ')}`);
  };
  return { kind, run: (input, call) => run(checked(input), call) };
}

/** The part that a route needs, or a 404 that says what is missing. */
export function served<T>(part: T | undefined, what: string): T {
  if (!part) throw new HttpError(404, 'NOT_FOUND', `This dashboard serves no ${what}`);
  return part;
}
