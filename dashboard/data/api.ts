import {
  type Failure,
  type OperationEvent,
  REQUEST_HEADER,
  TEXT_HEADER,
} from '../../lib/operations/dashboard/protocol.js';
import type { PoisonProgress } from '../../lib/poison/poison-options.js';

export type Params = Readonly<Record<string, string | number | boolean | readonly string[] | undefined>>;
export type Method = 'GET' | 'POST';

/** Work that the page drives itself, one request after another, has no `id`. */
export interface Progress extends PoisonProgress {
  readonly id?: string;
  readonly partial?: unknown;
}

export class ApiError extends Error {
  constructor(
    readonly code: string,
    message: string,
    /** The server has turned the request down before it did anything. */
    readonly isRefusal: boolean = false,
  ) {
    super(message);
  }

  /** The server may have done all of the work, some of it or none. */
  get isUnanswered(): boolean {
    return this.code === 'NO_ANSWER' || this.code === 'CUT_OFF';
  }
}

const API = new URL('api/', import.meta.url);
const TOKEN_KEY = `warren.token:${API.pathname}`;
const ANSWER_WITHIN_MS = 20_000;

/** The token lasts as long as the tab, and no other tab sees it. */
export const token = {
  get: (): string | null => sessionStorage.getItem(TOKEN_KEY),
  set: (value: string): void => sessionStorage.setItem(TOKEN_KEY, value),
  forget: (): void => sessionStorage.removeItem(TOKEN_KEY),
};

/** `warren dashboard` prints an address that ends in `#token=...`. This keeps the token out of the address bar. */
export function takeTokenFromAddress(): void {
  const given = /^#token=([\w-]+)$/.exec(location.hash)?.[1];
  if (given === undefined) return;
  token.set(given);
  history.replaceState(null, '', '#/');
}

export function queryOf(params: Params): string {
  const given = Object.entries(params).filter(([, value]) => value !== undefined && value !== '');
  const query = new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString();
  return query && `?${query}`;
}

export function asApiError(error: unknown): ApiError {
  return error instanceof ApiError ? error : new ApiError('NO_ANSWER', 'The server did not answer');
}

async function request(method: Method, name: string, params: Params, signal: AbortSignal): Promise<Response> {
  const bearer = token.get();
  const { text, contains, ...named } = params;
  const searched = queryOf({ text, contains });
  const response = await fetch(new URL(method === 'GET' ? name + queryOf(named) : name, API), {
    method,
    signal,
    headers: {
      [REQUEST_HEADER]: '1',
      ...(searched && { [TEXT_HEADER]: searched }),
      ...(bearer !== null && { authorization: `Bearer ${bearer}` }),
    },
    body: method === 'POST' ? JSON.stringify(params) : undefined,
  });
  if (response.ok) return response;
  // A guard, or a proxy, refuses in a form of its own.
  const failure = (await response.json().catch(() => null)) as Partial<Failure> | null;
  const isGuard =
    [401, 403].includes(response.status) && !['READ_ONLY', 'CROSS_ORIGIN'].includes(failure?.code ?? '');
  if (isGuard)
    throw new ApiError('UNAUTHORIZED', 'You are not allowed to do this, or your sign-in has expired', true);
  const isRefusal = response.status < 500;
  if (!isRefusal && failure?.code === undefined)
    throw new ApiError('NO_ANSWER', `The status ${response.status} came in place of the dashboard's answer`);
  const message =
    typeof failure?.message === 'string' ? failure.message : `The server answered ${response.status}`;
  throw new ApiError(failure?.code ?? 'FAILED', message, isRefusal);
}

export async function call<T>(method: Method, name: string, params: Params = {}): Promise<T> {
  return (await request(method, name, params, AbortSignal.timeout(ANSWER_WITHIN_MS))).json() as Promise<T>;
}

export interface Watcher {
  readonly signal: AbortSignal;
  readonly onProgress: (progress: Progress) => void;
  readonly onLine?: (line: string) => void;
}

/** Runs an operation on a poison queue, whose reply is a stream of events. */
export async function operate<T>(method: Method, name: string, params: Params, watcher: Watcher): Promise<T> {
  // The server reports four times a second, so a long silence means that the connection is lost.
  const silence = new AbortController();
  const heard = <Answer>(answer: Promise<Answer>): Promise<Answer> => {
    const timer = setTimeout(() => silence.abort(), ANSWER_WITHIN_MS);
    return answer.finally(() => clearTimeout(timer));
  };
  watcher.signal.addEventListener('abort', () => silence.abort());
  if (watcher.signal.aborted) silence.abort();
  const { body } = await heard(request(method, name, params, silence.signal));
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = '';
  for (;;) {
    const chunk = reader && (await heard(reader.read()).catch(() => undefined))?.value;
    if (chunk === undefined)
      throw new ApiError('CUT_OFF', 'The connection to the server broke before the end');
    const lines = chunk.split('\n');
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? '';
    for (const line of lines) {
      const event = JSON.parse(line) as OperationEvent<T>;
      if (event.type === 'result') return event.result;
      if (event.type === 'failure') throw new ApiError(event.code, event.message, !event.hasBegun);
      if (event.type === 'progress') watcher.onProgress(event);
      else watcher.onLine?.(event.line);
    }
  }
}
