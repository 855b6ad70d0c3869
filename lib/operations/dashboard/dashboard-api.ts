import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Clock } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { isObject } from '../../primitives/option-parser.js';
import {
  HttpError,
  readBody,
  requireRequestHeader,
  requireSameOrigin,
  sendFailure,
  sendJson,
} from './http.js';
import { Operations } from './operations.js';
import { type Overview, TEXT_HEADER } from './protocol.js';
import type { Route } from './route.js';
import { routes } from './routes.js';
import { type ConnectionParts, ServedConnection } from './served-connection.js';

export interface ApiSettings extends Pick<Overview, 'title' | 'instance' | 'readOnly'> {
  readonly connections: readonly ConnectionParts[];
  readonly log: Log;
  readonly clock: Clock;
}

/** A request to `<path>/api/<name>` that the guards, or the token check, have let through. */
interface ApiRequest {
  readonly name: string;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  /** What the framework made of the body, if it read it. */
  readonly body?: unknown;
  /** Who is asking, for the log. */
  readonly by: string;
}

/** The dashboard's API on Node's own request and response, so that Express, Fastify and the command share it. */
export class DashboardApi {
  private readonly connections: readonly ServedConnection[];
  private readonly operations: Operations;
  private readonly routes: ReadonlyMap<string, Route>;

  constructor(readonly settings: ApiSettings) {
    this.connections = settings.connections.map((parts) => new ServedConnection(parts));
    this.operations = new Operations(settings.clock);
    const status: Route = { kind: 'read', run: () => this.overview() };
    this.routes = new Map(Object.entries({ status, ...routes }));
  }

  /** Answers the request, and never rejects. */
  async handle(asked: ApiRequest): Promise<void> {
    const { name, request, response, by } = asked;
    const { log, instance } = this.settings;
    let action: string | undefined;
    const audit = (text: string): void => log.info(`${by} asked to ${(action = text)}`);
    try {
      const route = this.admit(asked);
      const { connection: connectionName, ...input } = await inputOf(asked);
      const connection = this.connectionNamed(connectionName);
      const result = await route
        .run(input, { connection, operations: this.operations, response, by, instance, audit })
        .finally(() => route.kind === 'write' && connection.changed());
      const count = isObject(result) && typeof result.count === 'number' ? ` (${result.count} in all)` : '';
      if (action) log.info(`Done${count}: ${by} asked to ${action}`);
      if (!response.headersSent) sendJson(response, 200, result);
    } catch (error) {
      if (action) log.warn(`Not completed: ${by} asked to ${action}: ${errorText(error)}`);
      else if (request.method === 'POST') log.warn(`Refused "${name}" from ${by}: ${errorText(error)}`);
      sendFailure(response, error);
    }
  }

  /** Stops the running operations, and resolves when their messages are back in their queues. */
  close(): Promise<void> {
    return this.operations.close();
  }

  private admit({ name, request }: ApiRequest): Route {
    const route = this.routes.get(name);
    if (!route) throw new HttpError(404, 'NOT_FOUND', 'The dashboard has no such route');
    const method = route.kind === 'write' ? 'POST' : 'GET';
    if (request.method !== method) throw new HttpError(405, 'WRONG_METHOD', `This route takes ${method}`);
    requireSameOrigin(request);
    if (route.kind !== 'read') requireRequestHeader(request);
    if (route.kind === 'write' && this.settings.readOnly)
      throw new HttpError(403, 'READ_ONLY', 'The dashboard is read-only');
    return route;
  }

  private connectionNamed(name: unknown): ServedConnection {
    const found = this.connections.find(({ parts }) => name === undefined || parts.host.name === name);
    if (!found) throw new HttpError(404, 'NOT_FOUND', `There is no connection ${JSON.stringify(name)}`);
    return found;
  }

  private async overview(): Promise<Overview> {
    const { title, instance, readOnly, clock } = this.settings;
    const connections = await Promise.all(this.connections.map((connection) => connection.overview()));
    return { title, instance, now: clock.now(), readOnly, connections, running: this.operations.writes() };
  }
}

async function inputOf({ request, body }: ApiRequest): Promise<Record<string, unknown>> {
  if (request.method === 'GET') {
    const query = new URLSearchParams(/\?(.*)/s.exec(request.url ?? '')?.[1]);
    const searched = new URLSearchParams(request.headers[TEXT_HEADER]?.toString());
    // Only these may come from the header, so that a guard which reads the query sees every other field.
    for (const name of ['text', 'contains']) if (searched.has(name)) query.set(name, searched.get(name)!);
    return Object.fromEntries(query);
  }
  const input = await readBody(request, body);
  if (!isObject(input)) throw new HttpError(400, 'CONFIG', 'The body of the request must be a JSON object');
  // The option parsers read `null` as left out, and a filter that is left out chooses every message.
  if (Object.values(input).includes(null))
    throw new HttpError(400, 'CONFIG', 'No field of the request may be null');
  return input;
}
