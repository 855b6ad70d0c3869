import { type Observable, Subject } from 'rxjs';
import type { Connection } from '../../broker/connection/connection.js';
import type { OutgoingMessage } from '../../messages/message.js';

/** Whether messages may be written: connected, with no alarm, and with the app's own topology in place. */
export class PublishReadiness {
  private isDeclared: boolean = false;
  private isDeclaredFor: ((message: OutgoingMessage) => boolean) | undefined;
  private readonly changes = new Subject<void>();
  readonly changes$: Observable<void> = this.changes;

  constructor(readonly connection: Connection) {
    connection.changes$.subscribe((change) => {
      if (change === 'lost') {
        this.isDeclared = false;
        this.isDeclaredFor = undefined;
      }
      this.changes.next();
    });
  }

  get isOpen(): boolean {
    return this.isDeclared && this.isWritable;
  }

  isOpenFor(message: OutgoingMessage): boolean {
    return this.isWritable && (this.isDeclared || this.isDeclaredFor?.(message) === true);
  }

  get unavailableReason(): string | undefined {
    return (
      this.connection.unavailableReason ?? (this.isDeclared ? undefined : 'the topology is not declared yet')
    );
  }

  /** Holds until the publishing connection is next lost. */
  topologyDeclared(): void {
    this.isDeclared = true;
    this.changes.next();
  }

  /** Lets through the messages that do not depend on what is still being declared. */
  topologyPartlyDeclared(isDeclaredFor: (message: OutgoingMessage) => boolean): void {
    this.isDeclaredFor = isDeclaredFor;
    this.changes.next();
  }

  private get isWritable(): boolean {
    return this.connection.raw !== undefined && this.connection.blockedBy === undefined;
  }
}
