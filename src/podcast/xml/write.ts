import { createRequire } from 'node:module';
import type * as Xml2js from 'xml2js';

/** The library is loaded on first use, to keep commands quick to start. */
export function writeXml(root: object): string {
  const { Builder } = createRequire(import.meta.url)('xml2js') as typeof Xml2js;
  return `${new Builder({ xmldec: { version: '1.0', encoding: 'UTF-8' } }).buildObject(root)}\n`;
}
