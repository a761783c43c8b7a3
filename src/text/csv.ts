/** Spreadsheets take a cell that starts with one of these for a formula, also in their full-width forms. */
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;

/** Where the separator is a semicolon, a line is cut there in spite of quotes that do not begin it. */
export function csvCell(text: string): string {
  return `"${(FORMULA.test(text) ? `'${text}` : text).replace(/([;\t\r\n])(?=[ "]*[=+\-@])/g, "$1'").replaceAll('"', '""')}"`;
}

/** A line of CSV in which all text stays text. */
export function csvLine(cells: readonly (string | number | null | undefined)[]): string {
  return `${cells.map((cell) => (typeof cell === 'string' ? csvCell(cell) : (cell ?? ''))).join(',')}\r\n`;
}
