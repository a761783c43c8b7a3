/** An element as xml2js gives it: text alone, or attributes under `$`, text under `_`, and lists of children. */
export type XmlNode = string | XmlElement;

export interface XmlElement {
  $?: Record<string, string | undefined>;
  _?: string;
  [child: string]: unknown;
}

export function children(node: XmlNode | undefined, name: string): XmlNode[] {
  const found = typeof node === 'object' ? node[name] : undefined;
  return Array.isArray(found) ? (found as XmlNode[]) : [];
}

export function attribute(node: XmlNode | undefined, name: string): string | undefined {
  return (typeof node === 'object' && node.$?.[name]?.trim()) || undefined;
}

export function textIn(node: XmlNode | undefined): string {
  return (typeof node === 'object' ? node._ : node)?.trim() ?? '';
}

/** The text of the first of these children that has any. */
export function childText(node: XmlNode | undefined, ...names: string[]): string {
  return names.flatMap((name) => children(node, name).map(textIn)).find(Boolean) ?? '';
}
