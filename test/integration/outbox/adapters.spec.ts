import { afterAll, describe } from 'vitest';
import { chosenEngine, isShortRun } from '../../support/database.js';
import { adapterContract } from './adapter-contract.js';
import { contextContract } from './context-contract.js';
import { serverContract, transactionContract } from './hostile-contract.js';
import { closeOwnServer, useLibrary } from './library-rig.js';
import { adaptersUnderTest, openEmbedded, openKnex, openOwnMysql } from './libraries.js';
import { mysqlContract } from './mysql-contract.js';

afterAll(closeOwnServer);

/** In a short run these take MySQL, and the other libraries take MariaDB. */
const ON_MYSQL = ['Prisma', 'Drizzle', 'Sequelize', 'MikroORM'];
const libraries = adaptersUnderTest.filter(
  ([name, , engine]) => !isShortRun || engine !== (ON_MYSQL.includes(name) ? 'mariadb' : 'mysql'),
);

describe.each(libraries)('%s', (_, open, engine) => {
  const rig = useLibrary(open, engine);
  adapterContract(rig);
  transactionContract(rig, { seesStatements: true });
  serverContract(rig, { closesConnections: true });
  contextContract(rig);
  if (engine !== 'postgres') mysqlContract(rig, { seesStatements: true });
});

if (chosenEngine === 'postgres')
  describe('PGlite', () => {
    const rig = useLibrary(openEmbedded);
    adapterContract(rig);
    transactionContract(rig, { seesStatements: true });
    contextContract(rig, { hasPool: false });
  });

if (chosenEngine)
  describe("a user's own Database", () => {
    const rig = useLibrary(chosenEngine === 'postgres' ? openKnex : openOwnMysql, chosenEngine);
    adapterContract(rig);
    transactionContract(rig, { seesStatements: false });
    serverContract(rig, { closesConnections: false });
    if (chosenEngine !== 'postgres') mysqlContract(rig, { seesStatements: false });
  });
