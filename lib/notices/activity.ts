/**
 * The kinds of activity that only `activity$` emits. `RabbitNotice` is closed, since users switch over it
 * exhaustively, so every new kind goes here, keyed by its `type`.
 */
export interface ActivityKinds {
  /** Never emitted. It stands for the kinds that later releases add, so that no `switch` can be exhaustive. */
  'future-kind': { queue?: string };
}

export type ActivityBody = {
  [Type in keyof ActivityKinds]: { type: Type } & ActivityKinds[Type];
}[keyof ActivityKinds];
