import { Injectable } from '@nestjs/common';
import { Subject } from 'rxjs';
import type { Email } from '../contracts.js';

/** One recipient's server turned the mail down, which says nothing about our own server. */
export class RecipientError extends Error {}

/** Stands in for SMTP and sends nothing. It fails as mail servers do, by the recipient's domain. */
@Injectable()
export class MailServer {
  readonly accepted$ = new Subject<Email>();
  private readonly greylisted = new Set<string>();

  async send(mail: Email): Promise<void> {
    const domain = mail.to.slice(mail.to.lastIndexOf('@') + 1).toLowerCase();
    if (domain.endsWith('.invalid')) throw new RecipientError(`no mail server for ${domain}`);
    if (domain === 'greylist.example' && !this.greylisted.delete(mail.id)) {
      this.greylisted.add(mail.id);
      throw new RecipientError('451 greylisted, try again later');
    }
    this.accepted$.next(mail);
  }
}
