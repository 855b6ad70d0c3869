export { protobuf, type ProtobufOptions } from './messages/protobuf/protobuf-schema.js';
