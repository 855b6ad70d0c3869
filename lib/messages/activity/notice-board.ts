import { filter, type Observable, Subject } from 'rxjs';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import { GuardedObservable } from '../../primitives/observables.js';
import { isNotice, type Notify, type RabbitActivity, type RabbitNotice } from './notice.js';

/** Hands notices to subscribers, outside the code that posts them. */
export class NoticeBoard {
  readonly notices$: Observable<RabbitNotice>;
  readonly activity$: Observable<RabbitActivity>;
  private readonly subject = new Subject<RabbitActivity>();

  constructor(
    private readonly connection: string,
    log: Log,
  ) {
    const guarded = <T>(name: string, source: Observable<T>): Observable<T> =>
      new GuardedObservable(source, (error) =>
        log.error(`A subscriber of ${name} threw: ${errorText(error)}`, error),
      );
    this.notices$ = guarded('notices$', this.subject.pipe(filter(isNotice)));
    this.activity$ = guarded('activity$', this.subject);
  }

  readonly post: Notify = (notice) => {
    if (this.subject.observed)
      queueMicrotask(() => this.subject.next({ ...notice, connection: this.connection }));
  };

  close(): void {
    queueMicrotask(() => this.subject.complete());
  }
}
