/**
 * A notice board for each shared limit, which all owners share. Each process that uses the limit is a member, and has
 * one note there. The store does not read the notes: all of the limit's policy is in `persistence/limits`.
 */
export interface LimitStore {
  /**
   * Replaces a member's note, and gives all notes of that limit. The posts of one limit take effect one after another,
   * and each sees all before it. No lock outlasts the call, so a frozen process holds nobody up.
   */
  post(limit: string, posting: Posting): Promise<PostAnswer>;
  /** The notes of every limit, by the limit's name. */
  boards(): Promise<Map<string, PostedNote[]>>;
}

export interface Posting {
  /** Letters, digits and dashes. */
  readonly member: string;
  /** Rises with each post. A post that was given up may still arrive, and must not replace a later one. */
  readonly serial: number;
  /** JSON. */
  readonly note: string;
  /** A later post deletes the note once both of its ages have passed this. */
  readonly keepMs: number;
}

export interface PostAnswer {
  readonly notes: readonly PostedNote[];
  /**
   * How long ago the board was first posted to after its server had restarted or been replaced, or `Infinity`. A replica
   * that was promoted may lack the latest notes.
   */
  readonly serverChangeAgeMs: number;
}

/** Neither age may be more than the time that has truly passed. */
export interface PostedNote extends Pick<Posting, 'member' | 'note'> {
  readonly ageMs: number;
  /** The age by the clock of delays, which only the test kit sets apart. */
  readonly delaysAgeMs: number;
}
