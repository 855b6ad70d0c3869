import type { RabbitMiddleware } from './envelope.js';

/** What a shipped middleware does to an outgoing message, in the only order that is safe. */
type Stage = 'label' | 'encrypt' | 'store';

const STAGE = Symbol.for('nestjs-warren:stage');
type Marked = { readonly outgoing?: { [STAGE]?: Stage } };

/** The mark is on the `outgoing` hook, so that it survives in an object or a provider that borrows the hook. */
export function atStage(stage: Stage, middleware: RabbitMiddleware): RabbitMiddleware {
  (middleware as Marked).outgoing![STAGE] = stage;
  return middleware;
}

/**
 * The order of the `outgoing` hooks. Headers are set before `encrypt` binds them, and a body is stored only after it
 * was encrypted. Every other middleware keeps its place, since the order is part of the stored messages' format.
 */
export function inSafeOrder(list: readonly RabbitMiddleware[]): readonly RabbitMiddleware[] {
  const stages = list.map((middleware) => (middleware as Marked).outgoing?.[STAGE]);
  const [first, last] = [stages.indexOf('encrypt'), stages.lastIndexOf('encrypt')];
  if (first < 0) return list;
  const placeOf = (at: number): number => {
    if (stages[at] === 'label') return Math.min(at, first - 0.5);
    return stages[at] === 'store' ? Math.max(at, last + 0.5) : at;
  };
  return [...list.keys()].sort((a, b) => placeOf(a) - placeOf(b)).map((at) => list[at]!);
}
