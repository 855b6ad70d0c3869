import { type Context, createContext } from 'preact';
import { useContext } from 'preact/hooks';
import type { Action } from '../actions/action.js';
import type { Snapshot } from './snapshot.js';

export interface Dashboard extends Snapshot {
  /** Asks the operator to confirm an action, and runs it. */
  readonly propose: (action: Action) => void;
  /** How many writes this page has made. What was read before the last one is out of date. */
  readonly writes: number;
}

export const DashboardContext: Context<Dashboard | undefined> = createContext<Dashboard | undefined>(
  undefined,
);

export const useDashboard = (): Dashboard => useContext(DashboardContext) as Dashboard;
