import { afterAll, describe } from 'vitest';
import { testEngine } from '../../support/database.js';
import { adapterContract } from './adapter-contract.js';
import { contextContract } from './context-contract.js';
import { serverContract, transactionContract } from './hostile-contract.js';
import { closeOwnServer, useLibrary } from './library-rig.js';
import { adaptersUnderTest, openEmbedded, openKnex, openOwnMysql } from './libraries.js';
import { mysqlContract } from './mysql-contract.js';

afterAll(closeOwnServer);

describe.each(adaptersUnderTest)('%s', (_, open, engine) => {
  const rig = useLibrary(open, engine);
  adapterContract(rig);
  transactionContract(rig, { seesStatements: true });
  serverContract(rig, { closesConnections: true });
  contextContract(rig);
  if (engine !== 'postgres') mysqlContract(rig, { seesStatements: true });
});

if (testEngine === 'postgres')
  describe('PGlite', () => {
    const rig = useLibrary(openEmbedded);
    adapterContract(rig);
    transactionContract(rig, { seesStatements: true });
    contextContract(rig, { hasPool: false });
  });

if (testEngine === 'postgres')
  describe("a user's own Database", () => {
    const rig = useLibrary(openKnex);
    adapterContract(rig);
    transactionContract(rig, { seesStatements: false });
    serverContract(rig, { closesConnections: false });
  });

if (testEngine !== 'postgres')
  describe("a user's own Database", () => {
    const rig = useLibrary(openOwnMysql, testEngine);
    adapterContract(rig);
    transactionContract(rig, { seesStatements: false });
    serverContract(rig, { closesConnections: false });
    mysqlContract(rig, { seesStatements: false });
  });
