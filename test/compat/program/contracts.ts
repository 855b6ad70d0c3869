// This folder is a user's program, written against the released version. Never adapt it to a change in lib.
import { DurationSchema } from '@bufbuild/protobuf/wkt';
import {
  defineEvent,
  defineQueue,
  defineRpc,
  type EventContract,
  type QueueContract,
  type QueueOptions,
  type RpcContract,
} from 'nestjs-warren';
import { protobuf, type ProtobufOptions } from 'nestjs-warren/protobuf';
import { z } from 'zod';

export interface Job {
  action: 'ack' | 'retry' | 'republish' | 'requeue' | 'reject' | 'poison';
}

const classic: QueueOptions = { type: 'classic', durable: true, arguments: { 'x-max-priority': 5 } };
const protobufOptions: ProtobufOptions = {};

export const Jobs: QueueContract<Job> = defineQueue<Job>('jobs');
export const Readings = defineQueue('readings', { payload: z.number(), queueOptions: classic });
export const Laps = defineQueue('laps', { payload: protobuf(DurationSchema, protobufOptions) });
export const Placed: EventContract<{ id: string }> = defineEvent('order.placed', {
  exchange: 'shop',
  payload: z.object({ id: z.string() }),
});
export const Price: RpcContract<string, number> = defineRpc<string, number>('price');
export const Countdown = defineRpc('countdown', { request: z.number(), response: z.number() });
