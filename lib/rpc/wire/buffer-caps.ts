/** The publisher's caps, which also bound each buffer of replies. */
export interface BufferCaps {
  readonly maxBuffered: number;
  readonly maxBufferedBytes: number;
}

/** What a buffered value is taken to cost besides its body, so that a cap on bytes also bounds tiny values. */
export const VALUE_OVERHEAD_BYTES = 128;
