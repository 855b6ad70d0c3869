import type { NestCore } from '../../nest/nest-announcement.js';
import { NEST_LISTENER } from '../../nest/nest-announcement.js';

const BOOT_METHODS = ['create', 'createApplicationContext', 'createMicroservice'] as const;
/** How long a file that exports no module gets to reach `NestFactory`, as after reading its configuration. */
const BOOT_PATIENCE_MS = 5000;

type CreateContext = NestCore['NestFactory']['createApplicationContext'];

/** A copy of Nest, with the method that the trap has replaced. */
export interface TrappedNest {
  readonly createContext: CreateContext;
  readonly ModulesContainer: NestCore['ModulesContainer'];
}

/**
 * Keeps a file such as `main.js` from starting its app. `NestFactory` gives up the root module instead, and
 * never returns, so that nothing after it runs either.
 */
export class BootTrap {
  /** The module that the file tried to start. */
  rootModule: unknown;
  /** The copy of Nest that the app's own `RabbitModule` uses, which in a bundle is not the installed one. */
  nest: TrappedNest | undefined;
  readonly sprung: Promise<void>;
  private spring!: () => void;
  private readonly copies = new Map<object, TrappedNest>();

  constructor() {
    this.sprung = new Promise((resolve) => (this.spring = resolve));
    Object.assign(globalThis, { [NEST_LISTENER]: (nest: NestCore) => this.set(nest) });
  }

  set({ NestFactory, ModulesContainer }: NestCore): void {
    this.nest = this.copies.get(NestFactory) ?? {
      createContext: NestFactory.createApplicationContext.bind(NestFactory),
      ModulesContainer,
    };
    this.copies.set(NestFactory, this.nest);
    for (const method of BOOT_METHODS) {
      NestFactory[method] = (module: unknown): Promise<never> => {
        this.rootModule ??= module;
        this.spring();
        return new Promise(() => {});
      };
    }
  }

  /** Resolves when the file has tried to start an app, has nothing left to do, or has had its time. */
  settled(): Promise<void> {
    return new Promise((resolve) => {
      void this.sprung.then(resolve);
      process.once('beforeExit', () => resolve());
      setTimeout(resolve, BOOT_PATIENCE_MS).unref();
    });
  }
}
