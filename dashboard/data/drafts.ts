const PREFIX = 'warren.draft:';

/** Storage may be full or turned off, so this page's memory has the edits too. */
const inMemory = new Map<string, string>();

/** Edits that were not sent. They outlast a lost connection, a new sign-in and a reload, and end with the tab. */
export const drafts = {
  get: (key: string): string | undefined =>
    inMemory.get(key) ?? sessionStorage.getItem(PREFIX + key) ?? undefined,

  set(key: string, text: string): void {
    inMemory.set(key, text);
    try {
      sessionStorage.setItem(PREFIX + key, text);
    } catch {
      sessionStorage.removeItem(PREFIX + key);
    }
  },

  forget(key: string): void {
    inMemory.delete(key);
    sessionStorage.removeItem(PREFIX + key);
  },

  /** An edit may hold secrets, so it must not outlast a sign-out. */
  forgetAll(): void {
    for (const key of Object.keys(sessionStorage)) if (key.startsWith(PREFIX)) sessionStorage.removeItem(key);
  },
};
