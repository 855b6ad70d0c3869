import { fromKnex, fromMikroOrm, fromSequelize } from 'nestjs-warren/outbox';
import type { Engine } from '../../../scripts/database/index.js';
import type { Library } from './libraries.js';

type Load = (name: string) => Promise<any>;
type Driver = 'pg' | 'mysql2' | 'mariadb';

const pool = { min: 0, max: 2 };
const log = { warn: () => {} };

function addressOf(url: string) {
  const { hostname: host, port, username: user, password, pathname } = new URL(url);
  return { host, port: Number(port), user, password, database: pathname.slice(1) };
}

/** Each takes further settings of its library. */
export const openers = {
  async Knex(load: Load, driver: Driver, url: string, settings = {}): Promise<Library> {
    const { knex } = await load('knex');
    // Apps turn the names of their columns into camel case in this way.
    const postProcessResponse = (result: unknown) => ({ processed: result });
    const db = knex({
      // Knex has the client `mariadb` since 3.3.
      client: driver === 'mariadb' && process.env.WARREN_LIBRARIES === 'oldest' ? 'mysql2' : driver,
      connection: addressOf(url),
      pool,
      log,
      postProcessResponse,
      ...settings,
    });
    return {
      adapter: (options) => fromKnex(db, options),
      root: db,
      transaction: (work) => db.transaction(work),
      async run(handle, sql) {
        const { processed } = await handle.raw(sql);
        return processed.rows ?? processed[0];
      },
      close: () => db.destroy(),
    };
  },
  async Sequelize(load: Load, driver: Driver, url: string, settings = {}): Promise<Library> {
    const { Sequelize } = await load('sequelize');
    const { user: username, ...address } = addressOf(url);
    const dialect = { pg: 'postgres', mysql2: 'mysql', mariadb: 'mariadb' }[driver];
    const dialectModule = await load(driver);
    const db = new Sequelize({
      ...address,
      username,
      dialect,
      dialectModule,
      pool,
      logging: false,
      ...settings,
    });
    return {
      adapter: (options) => fromSequelize(db, options),
      root: db,
      transaction: (work) => db.transaction(work),
      run: (handle, sql) =>
        db.query(sql, {
          transaction: handle === db ? undefined : handle,
          type: /^\s*SELECT/i.test(sql) ? 'SELECT' : 'RAW',
        }),
      close: () => db.close(),
    };
  },
  async MikroORM(load: Load, driver: Driver, url: string, settings = {}): Promise<Library> {
    const { MikroORM } = await load(
      `@mikro-orm/${{ pg: 'postgresql', mysql2: 'mysql', mariadb: 'mariadb' }[driver]}`,
    );
    const { database: dbName, ...address } = addressOf(url);
    const discovery = { warnWhenNoEntities: false };
    const orm = await MikroORM.init({
      ...address,
      dbName,
      pool,
      discovery,
      driverOptions: { log },
      ...settings,
    });
    return {
      adapter: (options) => fromMikroOrm(orm, options),
      root: orm.em,
      transaction: (work) => orm.em.fork().transactional(work),
      run: (handle, sql) => handle.execute(sql),
      close: () => orm.close(),
    };
  },
};

export const DRIVERS: Record<Engine, Driver> = { postgres: 'pg', mysql: 'mysql2', mariadb: 'mariadb' };

/** The libraries that keep a driver's connections in a pool of their own, with the usual driver for that server. */
export const ormsOn = (engine: Engine, load: Load) =>
  Object.fromEntries(
    Object.entries(openers).map(([name, open]) => [
      name,
      (url: string, max: number) => open(load, DRIVERS[engine], url, { pool: { min: 0, max } }),
    ]),
  );
