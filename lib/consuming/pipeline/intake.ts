import { cleanScope } from '../../primitives/async.js';
import type { Deadline, Deadlines } from '../../primitives/deadlines.js';
import { Fifo, type Place } from '../../primitives/fifo.js';
import type { Delivery } from '../channel/delivery.js';
import { failureOf, type Handler } from '../handlers/handler.js';
import { DEFERRED, type Loaded, NotLoaded, PayloadLoader } from './payload-loader.js';
import type { PipelineHost } from './phases.js';
import { Turn } from './scheduling.js';
import type { KeyHold } from './stage.js';

class Arrival {
  keyHold: KeyHold | undefined;
  /** What a heavy payload takes of the heap, or 0. */
  weight: number = 0;
  state: 'reading' | 'ready' | 'refused' = 'reading';
  /** The arrival's place in the line, until it is passed on or overtaken. */
  place: Place<Arrival> | undefined;

  constructor(
    readonly delivery: Delivery,
    public handler: Handler | undefined,
  ) {}
}

/** A larger payload that has to wait for its turn is dropped and read again, so that prefetch does not multiply it. */
const MAX_KEPT_BYTES = 64 * 1024;

/**
 * Reads the deliveries that cannot be scheduled without their payload: a stage needs it for `key` or `schedule`, or it
 * holds the pattern that picks the handler. They leave in the order in which they arrived,
 * but a slow one that needs no order is overtaken.
 */
export class Intake {
  private readonly unread = new Fifo<Arrival>();
  private readonly reading = new Fifo<Arrival>();
  private readonly maxReading: number;
  /** How many are still being read after they have lost their place. */
  private overtaken: number = 0;
  private isAdvancing: boolean = false;

  constructor(private readonly host: PipelineHost) {
    this.maxReading = Math.max(host.plan.concurrency, host.plan.batchSize);
  }

  add(delivery: Delivery, handler: Handler | undefined): void {
    this.unread.push(new Arrival(delivery, handler));
    this.advance();
  }

  private advance(): void {
    if (this.isAdvancing) return;
    this.isAdvancing = true;
    try {
      for (;;) {
        const { first } = this.reading;
        if (first && first.state !== 'reading') this.pass(this.reading.shift() as Arrival);
        else if (this.unread.size === 0 || this.reading.size + this.overtaken >= this.maxReading) return;
        else this.begin(this.unread.shift() as Arrival);
      }
    } finally {
      this.isAdvancing = false;
    }
  }

  private begin(arrival: Arrival): void {
    arrival.place = this.reading.push(arrival);
    this.read(arrival);
  }

  private read(arrival: Arrival): void {
    const { delivery, handler } = arrival;
    if (!delivery.isHeld || delivery.consumerChannel.isEnding) return this.finishAs('ready', arrival);
    cleanScope().runInAsyncScope(() => {
      const turn = new Turn(this);
      const load = (): Loaded | Promise<Loaded> =>
        new PayloadLoader(delivery, handler, this.host, turn).load();
      const loaded = load();
      if (loaded !== DEFERRED && !(loaded instanceof Promise)) return this.onLoaded(arrival, loaded);
      const patience = this.limitWaitFor(arrival);
      void Promise.resolve(loaded).then(async (first) => {
        const late = first === DEFERRED ? await turn.take().then(load) : first;
        patience?.cancel();
        arrival.weight = turn.weight;
        this.onLoaded(arrival, late);
        turn.release();
      });
    });
  }

  private limitWaitFor(arrival: Arrival): Deadline | undefined {
    if (this.keepsPlace(arrival)) return undefined;
    const expire = (): void => {
      arrival.place?.cancel();
      arrival.place = undefined;
      this.overtaken++;
      this.advance();
    };
    return this.host.deps.deadlines.set(PATIENCE_MS, { expire });
  }

  /** A message that is not routed yet may turn out to be one of an ordered handler. */
  private keepsPlace({ handler }: Arrival): boolean {
    const { keepsOrder, concurrency } = this.host.plan;
    return keepsOrder && (!handler || this.host.phasesOf(handler).key.length > 0 || concurrency === 1);
  }

  private onLoaded(arrival: Arrival, loaded: Loaded): void {
    const { delivery } = arrival;
    if (loaded instanceof NotLoaded) return this.onRefused(arrival, loaded);
    arrival.handler = loaded;
    try {
      for (const stage of this.host.phasesOf(loaded).key) arrival.keyHold ??= stage.key(delivery, loaded);
    } catch (error) {
      return this.onRefused(arrival, new NotLoaded(failureOf(error), loaded));
    }
    // The task reads the payload again, with a turn of its own.
    if (arrival.weight > 0) delivery.forgetPayload();
    this.finishAs('ready', arrival);
  }

  private onRefused(arrival: Arrival, refused: NotLoaded): void {
    const { delivery } = arrival;
    const { kind } = refused.result;
    // Until the message is read its key is unknown, so all that came later wait while it is retried.
    const keepsPlace = this.keepsPlace(arrival) && kind !== 'malformed' && kind !== 'invalid';
    void this.host.refuse(delivery, refused.result, refused.handler).then((isRetried) => {
      if (!keepsPlace) return isRetried ? this.add(delivery, refused.handler) : undefined;
      if (isRetried) this.read(arrival);
      else this.finishAs('refused', arrival);
    });
    if (!keepsPlace) this.finishAs('refused', arrival);
  }

  private finishAs(state: 'ready' | 'refused', arrival: Arrival): void {
    arrival.state = state;
    if (!arrival.place) {
      this.overtaken--;
      this.pass(arrival);
    }
    this.advance();
  }

  private pass({ delivery, handler, keyHold, weight, state }: Arrival): void {
    if (state === 'refused' || !delivery.isHeld) return;
    if (delivery.consumerChannel.isEnding || !handler) return this.host.settlement.returnToBroker(delivery);
    this.host.schedule(delivery, handler, keyHold, weight);
    const { body, properties } = delivery.opened;
    const mayBeLarge = body.length > MAX_KEPT_BYTES || isCompressed(properties.contentEncoding);
    if (mayBeLarge && delivery.isRead) delivery.forgetPayload();
  }
}

/** Some clients put a charset in `contentEncoding`. */
function isCompressed(contentEncoding: string | undefined): boolean {
  return contentEncoding !== undefined && !/^(utf-?8|identity)?$/i.test(contentEncoding);
}

/** Where no order is promised, later messages wait this long for one that is still being read. */
export const PATIENCE_MS = 250;

/** Lets handlers start in the order of arrival although payloads are read asynchronously. A slow read is overtaken. */
export class LoadOrder {
  /** Resolves when every read so far has ended or has used up the patience. */
  private last: Promise<void> | undefined;

  constructor(private readonly deadlines: Deadlines) {}

  get isEmpty(): boolean {
    return this.last === undefined;
  }

  /** Ends as `read` does, but not before the earlier reads. `read` never rejects. */
  inTurn<T>(read: Promise<T>): Promise<T> {
    const earlier = this.last;
    const turn = earlier ? earlier.then(() => read) : read;
    const last = new Promise<void>((resolve) => {
      const end = (): void => {
        patience.cancel();
        if (this.last === last) this.last = undefined;
        resolve();
      };
      const patience = this.deadlines.set(PATIENCE_MS, { expire: end });
      void turn.then(end);
    });
    this.last = last;
    return turn;
  }
}
