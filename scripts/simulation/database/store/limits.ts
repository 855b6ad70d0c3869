import type { LimitStore, PostedNote } from '../../../../lib/persistence/store/limit-store.js';
import type { DatabaseClient } from './client.js';
import type { LimitNoteRow } from './tables.js';

export function limitStore(client: DatabaseClient): LimitStore {
  const { clock } = client.server;
  const aged = ({ member, note, postedMs, delaysMs }: LimitNoteRow): PostedNote => ({
    member,
    note,
    ageMs: clock.elapsed() - postedMs,
    // The time of day is rounded down, and an age must not be too high.
    delaysAgeMs: clock.now() - delaysMs - 1,
  });
  return {
    post: (limit, posting) =>
      client.write(({ limits }) => {
        const server = client.server.name;
        const last = limits.get(limit) ?? { notes: [], server, serverChangedMs: -Infinity };
        const board = new Map<string, LimitNoteRow>(last.notes);
        const serverChangedMs = last.server === server ? last.serverChangedMs : clock.elapsed();
        limits.set(limit, { notes: board, server, serverChangedMs });
        for (const row of board.values()) {
          const { ageMs, delaysAgeMs } = aged(row);
          if (Math.min(ageMs, delaysAgeMs) > row.keepMs) board.delete(row.member);
        }
        if (posting.serial > (board.get(posting.member)?.serial ?? -1))
          board.set(posting.member, { ...posting, postedMs: clock.elapsed(), delaysMs: clock.now() });
        return { notes: [...board.values()].map(aged), serverChangeAgeMs: clock.elapsed() - serverChangedMs };
      }),
    boards: () =>
      client.read(
        ({ limits }) =>
          new Map([...limits].map(([name, { notes }]) => [name, [...notes.values()].map(aged)])),
      ),
  };
}
