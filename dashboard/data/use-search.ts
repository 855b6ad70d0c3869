import { useEffect, useState } from 'preact/hooks';
import type { SearchNews } from '../../lib/operations/dashboard/parked-protocol.js';
import type { Gap, Hit, Place } from '../../lib/operations/search/search-results.js';
import { asApiError, operate, type Progress } from './api.js';

/** The part of a search that one connection answers. */
export interface ConnectionSearch {
  readonly connection: string;
  readonly hits: Hit[];
  places: readonly Place[];
  notSearched: readonly Gap[];
  isRunning: boolean;
}

let rerender: (() => void) | undefined;

/** A search over every connection. It goes on while the operator opens a hit, and is there on their return. */
export class PageSearch {
  readonly startedAt: number = Date.now();
  readonly parts: readonly ConnectionSearch[];
  /** What the operator's action on a hit came to. */
  readonly outcomes = new Map<Hit, string>();
  isStopped: boolean = false;
  private readonly request = new AbortController();

  /** `writes` is the page's count of writes that these results allow for. */
  constructor(
    readonly text: string,
    readonly isRevealed: boolean,
    connections: readonly string[],
    public writes: number,
  ) {
    this.parts = connections.map((connection) => ({
      connection,
      hits: [],
      places: [],
      notSearched: [],
      isRunning: true,
    }));
    for (const part of this.parts) void this.run(part);
  }

  get isRunning(): boolean {
    return this.parts.some(({ isRunning }) => isRunning);
  }

  stop(): void {
    this.isStopped ||= this.isRunning;
    this.request.abort();
  }

  private async run(part: ConnectionSearch): Promise<void> {
    const take = (news: SearchNews | undefined): void => {
      if (!news) return;
      part.hits.push(...news.hits);
      Object.assign(part, { places: news.places, notSearched: news.notSearched });
      rerender?.();
    };
    const { signal } = this.request;
    const params = { connection: part.connection, text: this.text, reveal: this.isRevealed || undefined };
    const onProgress = ({ partial }: Progress): void => take(partial as SearchNews | undefined);
    try {
      take(await operate<SearchNews>('GET', 'find', params, { signal, onProgress }));
    } catch (error) {
      const what = part.places.length === 0 ? 'Everything' : 'What the search had not reached';
      if (!signal.aborted)
        part.notSearched = [{ what, why: asApiError(error).message, isFailure: true }, ...part.notSearched];
    }
    part.isRunning = false;
    rerender?.();
  }
}

let latest: PageSearch | undefined;

/** Ends the search before, so that a page runs one at a time. */
export function startSearch(...start: ConstructorParameters<typeof PageSearch>): void {
  latest?.stop();
  latest = new PageSearch(...start);
  rerender?.();
}

/** Makes the next visit to the search's view start afresh, even for the same text. */
export function forgetSearch(): void {
  latest?.stop();
  latest = undefined;
}

/** The search for this text. It is started unless it is the latest one. */
export function useSearch(
  text: string,
  connections: readonly string[],
  writes: number,
): PageSearch | undefined {
  const [, setVersion] = useState(0);
  useEffect(() => {
    rerender = () => setVersion((version) => version + 1);
    if (text !== '' && latest?.text !== text) startSearch(text, false, connections, writes);
    else rerender();
    return () => (rerender = undefined);
  }, [text]);
  return latest?.text === text ? latest : undefined;
}
