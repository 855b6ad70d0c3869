import type { LimitStore } from '../store/limit-store.js';
import { databaseError } from '../store/store.js';
import { Board, conflictOf, sum } from './board.js';

/** One shared limit over all of its instances, as `warren status` shows it. */
export interface LimitStatus {
  readonly name: string;
  /** Each different definition, in words. */
  readonly definitions: readonly string[];
  readonly instances: number;
  /** How many of those have messages that wait for the limit. */
  readonly waitingInstances: number;
  readonly conflict: string | null;
}

/** The limits that a running instance uses. */
export async function readLimits(store: LimitStore): Promise<LimitStatus[]> {
  const boards = await store.boards().catch((cause: unknown) => {
    throw databaseError('The shared limits cannot be read', cause);
  });
  const now = { real: 0, delays: 0 };
  return [...boards].flatMap(([name, notes]) => {
    const board = new Board(notes, now, []);
    const members = board.alive(now).filter(({ note }) => note.terms.length > 0);
    if (members.length === 0) return [];
    const waitingInstances = sum(members, ({ note }) => Number(note.wants.unservedMs > 0));
    const conflict = conflictOf(name, board) ?? null;
    return { name, definitions: board.definitions, instances: members.length, waitingInstances, conflict };
  });
}
