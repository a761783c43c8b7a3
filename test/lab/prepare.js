// Installs the lab ahead of the tests, which would otherwise do it. It needs nothing from npm, so both can install at once.
import { installServers } from './install.js';
import { labObstacle } from './sandbox.js';

if (!labObstacle()) installServers();
