import { defineEvent, defineQueue, defineRpc } from 'nestjs-warren';
import { writeToJournal } from '../rig/app.js';
import type { Entry } from './protocol.js';
import { type Payload, QUEUES } from './workload.js';

export const record: (entry: Entry) => void = writeToJournal;

export const Happened = defineEvent<Payload>('happened', { exchange: 'chaos' });
export const AlsoHappened = defineEvent<Payload>('also-happened', { exchange: 'chaos' });
export const Question = defineRpc<Payload, number>(QUEUES.call);
export const Rows = defineRpc<Payload, number>(QUEUES.stream);
export const Ordered = defineQueue<Payload>(QUEUES.ordered, { queueOptions: { singleActiveConsumer: true } });
export const Jobs = defineQueue<Payload>(QUEUES.job);
