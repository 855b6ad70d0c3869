import 'reflect-metadata';
import type { Handler } from '../consuming/handlers/handler.js';

const HANDLERS = Symbol.for('nestjs-warren:handlers');
const CLASS_NAMES = Symbol.for('nestjs-warren:handler-classes');

/** What one decorator said, unchecked. */
export interface HandlerMark {
  readonly kind: Handler['kind'];
  readonly method: string | symbol;
  readonly source: unknown;
  readonly options: unknown;
  readonly isStatic: boolean;
  /** The prototype of the class that has the decorator. */
  readonly owner: object;
}

/** Kept on the class rather than on the method, which another decorator may replace. */
export function markHandler(kind: HandlerMark['kind'], source: unknown, options: unknown): MethodDecorator {
  return (target, method) => {
    const isStatic = typeof target === 'function';
    const owner = isStatic ? (target.prototype as object) : target;
    handlerClassNames().add(owner.constructor.name);
    Reflect.defineMetadata(
      HANDLERS,
      [...ownMarks(owner), { kind, method, source, options, isStatic, owner }],
      owner,
    );
  };
}

/** Inherited ones too. Decorating a method again in a subclass replaces what the parent said about it. */
export function marksOf(instance: object): HandlerMark[] {
  const marks: HandlerMark[] = [];
  for (let owner: object | null = instance; owner; owner = Object.getPrototypeOf(owner) as object | null) {
    const taken = new Set(marks.map(({ method }) => method));
    marks.push(...ownMarks(owner).filter(({ method }) => !taken.has(method)));
  }
  return marks;
}

/** Of every class in the process that has a decorated method. It only serves to explain a failed boot. */
export function handlerClassNames(): Set<string> {
  return ((globalThis as { [CLASS_NAMES]?: Set<string> })[CLASS_NAMES] ??= new Set());
}

function ownMarks(owner: object): HandlerMark[] {
  return (Reflect.getOwnMetadata(HANDLERS, owner) as HandlerMark[] | undefined) ?? [];
}
