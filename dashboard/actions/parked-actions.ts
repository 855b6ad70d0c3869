import { MAX_FINGERPRINTS, type WriteResult } from '../../lib/operations/dashboard/parked-protocol.js';
import { ApiError, asApiError, operate, type Params, type Watcher } from '../data/api.js';
import type { Queue } from '../data/depth-history.js';
import { counted, number } from '../format.js';
import type { Action, Shortfall } from './action.js';

/** Some of a queue's parked messages, as the operator saw them. */
export interface Chosen {
  readonly queue: Queue;
  readonly fingerprints: readonly string[];
  /** How many the view counts. One read names only so many, so this can be more than the fingerprints. */
  readonly count?: number;
  /** What an export, which changes nothing, or an edit finds them by. */
  readonly filters: Params;
  readonly facts: Action['facts'];
  readonly thenGoTo?: string;
}

/** Exported text is handed to the browser in pieces of this many characters, which it may keep on disk. */
const BLOB_CHARACTERS = 4_000_000;

const paramsOf = ({ queue, filters }: Chosen): Params => ({
  ...filters,
  connection: queue.connection,
  queue: queue.name,
});

function common(
  verb: string,
  { queue, fingerprints, facts, count = fingerprints.length }: Chosen,
  taken: number = fingerprints.length,
): Pick<Action, 'question' | 'button' | 'facts' | 'isStoppable'> {
  const button = `${verb} ${counted(taken, 'message')}`;
  const left = ['Left for the next read', count > taken ? number(count - taken) : undefined] as const;
  return {
    question: `${button}?`,
    button,
    facts: [['Queue', queue.name], ...facts, left],
    isStoppable: true,
  };
}

/** Replays or deletes the messages that were shown, and resolves with the number of those that were still parked. */
async function write(name: string, chosen: Chosen, watcher: Watcher, more: Params = {}): Promise<number> {
  const { connection, name: queue } = chosen.queue;
  let count = 0;
  for (let at = 0; at < chosen.fingerprints.length; at += MAX_FINGERPRINTS) {
    const fingerprints = chosen.fingerprints.slice(at, at + MAX_FINGERPRINTS);
    const params = { ...more, connection, queue, fingerprints };
    try {
      count += (await operate<WriteResult>('POST', name, params, watcher)).count;
    } catch (error) {
      const { code, message } = asApiError(error);
      throw count === 0
        ? error
        : new ApiError(code, `${message}, after an earlier round of ${number(count)}`);
    }
  }
  return count;
}

function outcome(verb: string, count: number, chosen: Chosen): string | Shortfall {
  const done = `${verb} ${counted(count, 'message')}.`;
  const missing = chosen.fingerprints.length - count;
  if (missing === 0) return done;
  const which =
    count > 0 ? `${done} ${number(missing)}` : `${verb} nothing. ${missing === 1 ? 'It' : 'They'}`;
  const why =
    'had left the poison queue already, as after a replay or a delete by someone else, or failed in another queue';
  return { tone: 'warning', text: `${which} ${why}.` };
}

const SOME_OR_ALL = 'None, some or all may have been';
const SAFE_TO_REPEAT = 'It is safe to try again, since only what is still parked is taken.';
const THE_REST = 'It has left the other messages where they were.';

export const replayAction = (chosen: Chosen): Action => ({
  ...common('Replay', chosen),
  ifUnanswered: `${SOME_OR_ALL} replayed. ${SAFE_TO_REPEAT}`,
  ifUnfinished: `${THE_REST} After a fault of the broker, one that was under way may also have been replayed.`,
  kind: 'write',
  takesPace: chosen.fingerprints.length > 1,
  thenGoTo: chosen.thenGoTo,
  consequence:
    'Each goes back to its queue with fresh attempts. If the cause is not fixed, it will be parked again.',
  async run(watcher, pace) {
    return outcome('Replayed', await write('replay', chosen, watcher, pace), chosen);
  },
});

export const deleteAction = (chosen: Chosen): Action => ({
  ...common('Delete', chosen),
  ifUnanswered: `${SOME_OR_ALL} deleted. ${SAFE_TO_REPEAT}`,
  ifUnfinished: THE_REST,
  kind: 'destructive',
  thenGoTo: chosen.thenGoTo,
  consequence: 'This cannot be undone. Export first if you may need a copy.',
  async run(watcher) {
    return outcome('Deleted', await write('delete', chosen, watcher), chosen);
  },
});

export const editAction = (chosen: Chosen, body: string, onSent: () => void): Action => ({
  ...common('Edit and replay', chosen),
  isAtomic: true,
  ifUnanswered: `The edited message may have been replayed. Your text is kept. ${SAFE_TO_REPEAT}`,
  ifUnfinished: 'Your text is kept.',
  isStoppable: false,
  kind: 'write',
  thenGoTo: chosen.thenGoTo,
  consequence:
    'The edited copy goes back to its queue. The original is removed once the broker has confirmed the copy.',
  async run(watcher) {
    await operate('POST', 'edit', { ...paramsOf(chosen), body }, watcher);
    onSent();
    return 'Replayed the edited message.';
  },
});

export const exportAction = (chosen: Chosen): Action => ({
  ...common('Export', chosen, chosen.count),
  kind: 'read',
  consequence:
    'The messages stay parked. The file holds them whole, secrets too, and warren poison import reads it.',
  async run(watcher) {
    const pieces: Blob[] = [];
    let text = '';
    const onLine = (line: string): void => {
      text += `${line}\n`;
      if (text.length < BLOB_CHARACTERS) return;
      pieces.push(new Blob([text]));
      text = '';
    };
    // The file is saved only after the last line, so a partial export never passes for a whole one.
    const { count } = await operate<WriteResult>('GET', 'export', paramsOf(chosen), { ...watcher, onLine });
    const link = document.createElement('a');
    link.href = URL.createObjectURL(new Blob([...pieces, text], { type: 'application/x-ndjson' }));
    link.download = `${chosen.queue.name.replace(/[^\w.-]/g, '_').slice(0, 100)}.parked.jsonl`;
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
    return `Exported ${counted(count, 'message')} to ${link.download}.`;
  },
});
