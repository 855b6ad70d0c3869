import { isDeepStrictEqual } from 'node:util';
import { type Declaration, describeDeclaration } from './declaration.js';

const KINDS = ['exchange', 'queue', 'binding'];
const MODES = ['off', 'check', 'assert'];

/** One declaration for each thing, in the order of declaring. Two that contradict each other are a problem. */
export function planTopology(declarations: readonly Declaration[], problems: string[]): Declaration[] {
  const plan = new Map<string, Declaration>();
  for (const next of declarations) {
    const known = plan.get(next.key);
    if (known && contradict(known, next)) {
      const what = describeDeclaration(next);
      problems.push(`${known.owner} and ${next.owner} describe ${what} differently; make them agree`);
    }
    plan.set(next.key, known ? merge(known, next) : next);
  }
  return [...plan.values()].sort((a, b) => KINDS.indexOf(a.kind) - KINDS.indexOf(b.kind));
}

/** Of two declarations of one thing, the one that states more, with the stronger of their modes. */
export function merge(a: Declaration, b: Declaration): Declaration {
  const mode = MODES.indexOf(a.mode) >= MODES.indexOf(b.mode) ? a.mode : b.mode;
  return { ...(detail(b) > detail(a) ? b : a), mode };
}

export function statesAsMuch(a: Declaration, b: Declaration): boolean {
  return a.mode === b.mode && detail(a) >= detail(b);
}

function detail(declaration: Declaration): number {
  if (declaration.kind === 'exchange') return ['nothing', 'type', 'all'].indexOf(declaration.stated);
  return declaration.kind === 'queue' && declaration.stated ? 2 : 0;
}

function contradict(a: Declaration, b: Declaration): boolean {
  const common = Math.min(detail(a), detail(b));
  if (common === 1 && a.kind === 'exchange' && b.kind === 'exchange') return a.spec.type !== b.spec.type;
  return common === 2 && !isDeepStrictEqual(a.spec, b.spec);
}
