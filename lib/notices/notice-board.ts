import { type Observable, Subject } from 'rxjs';
import { GuardedObservable } from '../async/guarded-observable.js';
import type { Log } from '../logging/log.js';
import { errorText } from '../logging/text.js';
import type { NoticeBody, RabbitNotice } from './notice.js';

/** Hands notices to subscribers, outside the code that posts them. */
export class NoticeBoard {
  readonly notices$: Observable<RabbitNotice>;
  private readonly subject = new Subject<RabbitNotice>();

  constructor(
    private readonly connection: string,
    log: Log,
  ) {
    this.notices$ = new GuardedObservable(this.subject, (error) =>
      log.error(`A subscriber of notices$ threw: ${errorText(error)}`, error),
    );
  }

  readonly post = (notice: NoticeBody): void => {
    if (this.subject.observed)
      queueMicrotask(() => this.subject.next({ ...notice, connection: this.connection }));
  };

  close(): void {
    queueMicrotask(() => this.subject.complete());
  }
}
