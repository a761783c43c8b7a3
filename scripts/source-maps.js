// With `node --import`, makes stack traces point into src/.
import { withSourcePositions } from './source-positions.js';

const format = Error.prepareStackTrace;
Error.prepareStackTrace = (error, frames) => withSourcePositions(format(error, frames));
