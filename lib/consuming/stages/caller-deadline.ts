import type { Handler } from '../handlers/handler.js';
import type { ScheduledTask, Stage, StageHost } from '../pipeline/stage.js';
import { ACK } from '../settlement/decision.js';
import { describeDelivery } from '../settlement/failure-report.js';

/** An attempt ends when its caller stops waiting, and a request whose caller has gone is dropped unhandled. */
export class CallerDeadline implements Stage {
  static for(host: StageHost): Stage {
    return new CallerDeadline(host);
  }

  private constructor(private readonly host: StageHost) {}

  appliesTo({ resultPolicy }: Handler): boolean {
    return resultPolicy.remainingMs !== undefined;
  }

  bound({ handler, deliveries }: ScheduledTask): number | undefined {
    const request = deliveries[0]!;
    const remainingMs = handler.resultPolicy.remainingMs?.(request);
    if (remainingMs === undefined || remainingMs > 0) return remainingMs;
    const { deps, settlement } = this.host;
    deps.log.warn(`${handler.name} dropped ${describeDelivery(request)}: its caller no longer waits`);
    void settlement.settle(request, ACK);
    return undefined;
  }
}
