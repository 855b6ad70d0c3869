/** Values that are taken as they are, although they are objects. */
type Opaque = Function | Date | Uint8Array | URL | { '~standard': unknown } | { readonly kind: string };

/** Options whose values go to another program unchanged, so text cannot stand in for a number there. */
type PassedOn = 'arguments' | 'pattern' | 'codecs' | 'middleware' | 'correlation';

type WithText<T> = T extends number | boolean | readonly number[]
  ? T | string
  : T extends Opaque
    ? T
    : T extends object
      ? Configurable<T>
      : T;

/**
 * Options as configuration gives them: a number, a boolean or a list of numbers may also be text, such as
 * `process.env.CONCURRENCY`. The text is checked at boot.
 *
 * @example
 * const options: Configurable<RabbitModuleOptions> = { url, consumers: { concurrency: process.env.CONCURRENCY } };
 */
export type Configurable<Options> = {
  [Key in keyof Options]: Key extends PassedOn
    ? Options[Key]
    : Key extends 'tls'
      ? Options[Key] | string
      : WithText<Options[Key]>;
};
