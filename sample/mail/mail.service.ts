import { Injectable } from '@nestjs/common';
import { Consumer } from 'nestjs-warren';
import { type Email, Emails } from '../contracts.js';
import { MailServer, RecipientError } from './mail-server.js';

@Injectable()
export class MailService {
  constructor(private readonly server: MailServer) {}

  @Consumer(Emails, {
    // After a throw the job waits in the broker. After the third, it is parked in shop.emails.poison.
    retry: { maxAttempts: 3, delaysMs: [200, 500] },
    rateLimit: { max: 50, perMs: 1000 },
    // While our mail server is down, the jobs stay in their queue and keep their attempts.
    circuitBreaker: { failures: 10, when: (error) => !(error instanceof RecipientError) },
  })
  send(mail: Email): Promise<void> {
    return this.server.send(mail);
  }
}
