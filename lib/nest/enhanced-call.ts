import {
  type CallHandler,
  type ExceptionFilter,
  type ExecutionContext,
  ForbiddenException,
  type NestInterceptor,
  type Type,
} from '@nestjs/common';
import { FILTER_CATCH_EXCEPTIONS } from '@nestjs/common/constants.js';
import {
  catchError,
  concat,
  defer,
  EMPTY,
  isObservable,
  lastValueFrom,
  map,
  mergeAll,
  Observable,
  of,
  tap,
} from 'rxjs';
import { isOneEach, isValues, overflowOf, reportIfLate } from '../consuming/handlers/values.js';
import type { MessageContext } from '../messages/message.js';
import { restoreLost } from '../messages/middleware-chain.js';
import { Outcome } from '../messages/outcome.js';
import { isThenable, onAbort, valuesInPresentContext } from '../primitives/async.js';
import { DeniedError, errorText, RpcError, UnreadableError } from '../primitives/errors.js';
import { Fifo } from '../primitives/fifo.js';
import { isObject } from '../primitives/option-parser.js';
import { isHttpException, isRpcException } from '../rpc/server/replier.js';
import type { Enhancers, MessageScope } from './enhancers.js';
import { switchToRabbit } from './execution-context.js';

/** The stages of Nest's request lifecycle, for one message or one batch. */
export class EnhancedCall {
  constructor(
    private readonly enhancers: Enhancers,
    private readonly context: ExecutionContext,
    private readonly scope: MessageScope,
    private readonly isRpc: boolean,
  ) {}

  /**
   * Runs the guards and then `work`, and gives a failure of either to the filters. All of it is one async function,
   * because a store that a guard sets with `enterWith` reaches only the code that follows in its caller.
   */
  async guarded(work: () => unknown, firstGuard: number = 0): Promise<unknown> {
    const { guards } = this.enhancers;
    try {
      for (let at = firstGuard; at < guards.length; at++) {
        const guard = await guards[at]!(this.scope);
        let isAllowed: unknown;
        try {
          isAllowed = await settled(guard.canActivate(this.context));
        } catch (error) {
          throw error instanceof Outcome ? error : denial(guard, error);
        }
        if (isAllowed instanceof Outcome) throw isAllowed;
        if (!isAllowed) throw denial(guard, new ForbiddenException('Forbidden resource'), 'it said no');
        // Not awaited, since the rest of the call gives its own failure to the filters.
        const restored = restoreLost(this.ctx, () => this.guarded(work, at + 1));
        if (restored) return restored;
      }
      const result = await work();
      return guards.length > 0 && isValues(result) ? valuesInPresentContext(result) : result;
    } catch (error) {
      return this.recover(error);
    }
  }

  /** Passes the method's arguments through their pipes, and on to `use`, which so sees a store that a pipe has set. */
  async withArguments<T>(use: (values: unknown[]) => T, skipsShared: boolean = false): Promise<T> {
    const values: unknown[] = [];
    for (const { index, extract, metadata, pipes } of this.enhancers.parameters) {
      if (skipsShared && extract.isShared) continue;
      try {
        let value = await extract(metadata.data, this.context);
        for (const source of pipes) value = await (await source(this.scope)).transform(value, metadata);
        values[index] = value;
      } catch (error) {
        throw pipeFailure(error, this.isRpc);
      }
    }
    return use(values);
  }

  /** Adds the arguments that the messages of a batch share. */
  withShared(lists: readonly unknown[]): unknown[] {
    const values = [...lists];
    for (const { index, extract, metadata } of this.enhancers.parameters)
      if (extract.isShared) values[index] = extract(metadata.data, this.context);
    return values;
  }

  /** Runs `call` inside the interceptors and the filters. Gives a value or a stream of them. */
  async intercepted(call: () => Promise<unknown>): Promise<unknown> {
    const interceptors = [];
    for (const source of this.enhancers.interceptors) interceptors.push(await source(this.scope));
    if (interceptors.length > 0)
      return this.filtered(new Interception(interceptors, this.context, call, this.ctx.signal));
    const result = await call();
    if (this.enhancers.filters.length === 0 || !isValues(result)) return result;
    return this.filtered(new Interception([], this.context, () => Promise.resolve(result), this.ctx.signal));
  }

  /** Gives what the matching filter makes of an error, or throws what the pipeline is to act on. */
  private async recover(error: unknown): Promise<unknown> {
    if (error instanceof Outcome) return error;
    const refusal = error instanceof GuardOrPipeFailure ? error : undefined;
    const [thrown, failure] = refusal ? [refusal.thrown, refusal.failure] : [error, error];
    const isFinal = failure instanceof DeniedError;
    let result: unknown;
    try {
      result = await settled((await this.filterFor(thrown))?.catch(thrown, this.context));
    } catch (raised) {
      if (raised instanceof Outcome) result = raised;
      else throw refusal && (isFinal || !(this.isRpc && raised instanceof RpcError)) ? failure : raised;
    }
    // A filter that ends with `return report(error)` has not handled the message.
    const isAnswer = this.isRpc ? result !== undefined && result !== null : holdsOutcome(result);
    if (isFinal || !isAnswer) throw failure;
    return result;
  }

  private get ctx(): MessageContext {
    return switchToRabbit(this.context).ctx;
  }

  private async *filtered(interception: Interception): AsyncGenerator<unknown> {
    try {
      yield* interception.values();
    } catch (error) {
      yield await this.recover(error);
    }
  }

  private async filterFor(thrown: unknown): Promise<ExceptionFilter | undefined> {
    for (const source of this.enhancers.filters) {
      const filter = await source(this.scope);
      const types = (Reflect.getMetadata(FILTER_CATCH_EXCEPTIONS, filter.constructor) ?? []) as Type[];
      if (types.length === 0 || types.some((type) => thrown instanceof type)) return filter;
    }
    return undefined;
  }
}

async function settled(result: unknown): Promise<unknown> {
  const value = await result;
  return isObservable(value) ? lastValueFrom(value, { defaultValue: undefined }) : value;
}

const INVALID_STATUSES: readonly number[] = [400, 422];
const MAX_COMPLAINTS = 5;

/** Carries a guard's or a pipe's "no" to the filters, which see what was `thrown`, and on to the pipeline. */
class GuardOrPipeFailure {
  constructor(
    readonly thrown: unknown,
    readonly failure: DeniedError | UnreadableError,
  ) {}
}

export function denial(guard: object, thrown: unknown, why: string = errorText(thrown)): GuardOrPipeFailure {
  return new GuardOrPipeFailure(
    thrown,
    new DeniedError(`${guard.constructor.name}: ${why}`, { cause: thrown }),
  );
}

/** A pipe may also fail because a database is away, and then another attempt can succeed. */
function pipeFailure(thrown: unknown, isRpc: boolean): unknown {
  const complaints = complaintsIn(thrown, isRpc);
  if (!complaints) return thrown;
  const text = complaints.slice(0, MAX_COMPLAINTS).map(errorText).join('; ');
  return new GuardOrPipeFailure(thrown, new UnreadableError('invalid', `a pipe refused it: ${text}`));
}

function complaintsIn(thrown: unknown, isRpc: boolean): unknown[] | undefined {
  // A caller gets the code that the pipe chose.
  if (thrown instanceof RpcError || isRpcException(thrown)) return isRpc ? undefined : [thrown];
  if (isHttpException(thrown)) {
    if (!INVALID_STATUSES.includes(thrown.getStatus())) return undefined;
    const response = thrown.getResponse();
    return isObject(response) && Array.isArray(response.message) ? response.message : [thrown];
  }
  // What Zod and its like throw.
  const issues = (thrown as { issues?: unknown } | null | undefined)?.issues;
  return Array.isArray(issues) ? issues : undefined;
}

/** Whether the value is an outcome, or a batch's list with an outcome or a failure in it. */
function holdsOutcome(value: unknown): boolean {
  return value instanceof Outcome || isOneEach(value);
}

/** One call through its interceptors. Its values are pulled, so a slow reader still slows an async iterable. */
class Interception {
  private readonly unread = new Fifo<unknown>();
  private readonly calls: Promise<unknown>[] = [];
  private readonly pausedSources: (() => void)[] = [];
  /** Set while the reader has nothing to read. */
  private wakeReader: (() => void) | undefined;

  constructor(
    private readonly interceptors: readonly NestInterceptor[],
    private readonly context: ExecutionContext,
    private readonly call: () => Promise<unknown>,
    private readonly signal: AbortSignal,
  ) {}

  async *values(): AsyncGenerator<unknown> {
    const { signal } = this;
    let end: { error: unknown } | 'complete' | undefined;
    const wake = (): void => {
      this.wakeReader?.();
      this.wakeReader = undefined;
    };
    const capped = tap((value: unknown) => {
      this.unread.push(value);
      const overflow = overflowOf(signal, this.unread.size);
      if (!overflow) return;
      this.unread.takeAll();
      throw overflow;
    });
    const subscription = capped(this.level(0)).subscribe({
      next: wake,
      error: (error: unknown) => ((end = { error }), wake()),
      complete: () => ((end = 'complete'), wake()),
    });
    subscription.add(onAbort(signal, wake));
    try {
      while (!signal.aborted) {
        if (this.unread.size > 0) yield this.unread.shift();
        else if (end === 'complete') return;
        else if (end) throw end.error;
        else await new Promise<void>((resolve) => ((this.wakeReader = resolve), this.resumeSources()));
      }
    } finally {
      subscription.unsubscribe();
      this.resumeSources();
      // A handler that ignores its signal keeps its ordering key until it has really returned.
      if (signal.aborted) await Promise.allSettled(this.calls);
    }
  }

  /** An interceptor may swap an outcome for another one. Whatever else it makes of it would read as an ack. */
  private level(at: number): Observable<unknown> {
    const interceptor = this.interceptors[at];
    if (!interceptor) return outcomeAsValue(this.handled());
    return defer(() => {
      let inner: unknown;
      let isPassedOn = false;
      const remember = (value: unknown): void => void (inner = holdsOutcome(value) ? value : undefined);
      const rest = defer(() => {
        inner = undefined;
        return this.level(at + 1).pipe(tap(remember));
      });
      // A handler sees the `AsyncLocalStorage` store in which an interceptor called `handle()`.
      const next: CallHandler = { handle: () => valuesInPresentContext(rest) as Observable<unknown> };
      const result = interceptor.intercept(this.context, next);
      const emitted = isThenable(result) ? defer(() => result).pipe(mergeAll()) : result;
      const kept = outcomeAsValue(emitted).pipe(
        map((value) => (inner === undefined || holdsOutcome(value) ? value : inner)),
        tap((value) => (isPassedOn = holdsOutcome(value))),
      );
      return concat(
        kept,
        defer(() => (inner === undefined || isPassedOn ? EMPTY : of(inner))),
      );
    }).pipe(outcomeAsValue);
  }

  private handled(): Observable<unknown> {
    return defer(() => {
      const call = this.call();
      this.calls.push(call);
      return call;
    }).pipe(
      map((result) => (!isValues(result) ? of(result) : isObservable(result) ? result : this.paced(result))),
      mergeAll(),
    );
  }

  private paced(source: AsyncIterable<unknown>): Observable<unknown> {
    return new Observable((subscriber) => {
      const pump = async (): Promise<void> => {
        for await (const value of source) {
          subscriber.next(value);
          if (!subscriber.closed && !this.wakeReader)
            await new Promise<void>((resolve) => this.pausedSources.push(resolve));
          if (subscriber.closed) return;
        }
        subscriber.complete();
      };
      const fail = (error: unknown): void => {
        reportIfLate(this.signal, error);
        subscriber.error(error);
      };
      this.calls.push(pump().catch(fail));
    });
  }

  private resumeSources(): void {
    for (const resume of this.pausedSources.splice(0)) resume();
  }
}

/** A thrown outcome is a verdict, which `catchError` and `retry` must not take for a failure. */
function outcomeAsValue(source: Observable<unknown>): Observable<unknown> {
  return source.pipe(
    catchError((error: unknown) => {
      if (error instanceof Outcome) return of(error);
      throw error;
    }),
  );
}
