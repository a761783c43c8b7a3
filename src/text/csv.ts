/** Spreadsheets take a cell that starts with one of these for a formula, also in their full-width forms. */
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;

/** A line of CSV in which all text stays text. */
export function csvLine(cells: readonly (string | number | null | undefined)[]): string {
  // Where the separator is a semicolon, a line is cut there in spite of quotes that do not begin it.
  const quoted = (text: string): string =>
    `"${(FORMULA.test(text) ? `'${text}` : text).replace(/([;\t\r\n])(?=[ "]*[=+\-@])/g, "$1'").replaceAll('"', '""')}"`;
  return `${cells.map((cell) => (typeof cell === 'string' ? quoted(cell) : (cell ?? ''))).join(',')}\r\n`;
}
