/** How an app ends when the run planned its death, as for a message that kills its worker. */
export const PLANNED_EXIT_CODE = 86;

/** What the rig tells each app on its command line. */
export interface AppSettings {
  readonly name: string;
  readonly urls: string[];
  /** Holds the app's journal, and the files that switch a fault on for all apps. */
  readonly folder: string;
  readonly seed: number;
  readonly prefetch: number;
  /** The workers make the mistake that the checker has to catch. */
  readonly isUnsafe: boolean;
  /** The app runs on the released library, and leaves out the features that it lacks. */
  readonly isReleased: boolean;
  readonly databaseUrl?: string;
}

/** What the rig may send to any app. */
export type AppCommand = { to: 'weigh' } | { to: 'close' };
