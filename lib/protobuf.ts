export { protobuf, type ProtobufOptions } from './messages/codecs/protobuf.js';
