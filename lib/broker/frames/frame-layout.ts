// The numbers of AMQP 0-9-1 that the fast path needs.

export const [METHOD_FRAME, HEADER_FRAME, BODY_FRAME, FRAME_END] = [1, 2, 3, 0xce];
/** A frame's type, channel and size. Its payload follows, and then its end byte. */
export const FRAME_HEAD_BYTES = 7;
export const FRAME_OVERHEAD = FRAME_HEAD_BYTES + 1;

export const BASIC_CLASS = 60;
export const BASIC_PUBLISH = (BASIC_CLASS << 16) | 40;
export const BASIC_DELIVER = (BASIC_CLASS << 16) | 60;
export const BASIC_RETURN = (BASIC_CLASS << 16) | 50;
export const BASIC_GET_OK = (BASIC_CLASS << 16) | 71;
export const BASIC_GET_EMPTY = (BASIC_CLASS << 16) | 72;
export const BASIC_ACK = (BASIC_CLASS << 16) | 80;
export const BASIC_NACK = (BASIC_CLASS << 16) | 120;
export const CONNECTION_START_OK = (10 << 16) | 11;

/** The bit that says a property is present. The values follow in this order. */
export const Flag = {
  contentType: 1 << 15,
  contentEncoding: 1 << 14,
  headers: 1 << 13,
  deliveryMode: 1 << 12,
  priority: 1 << 11,
  correlationId: 1 << 10,
  replyTo: 1 << 9,
  expiration: 1 << 8,
  messageId: 1 << 7,
  timestamp: 1 << 6,
  type: 1 << 5,
  userId: 1 << 4,
  appId: 1 << 3,
  clusterId: 1 << 2,
} as const;
