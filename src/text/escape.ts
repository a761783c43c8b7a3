// Ways to put a stranger's text into a format, so that it stays text.

/** For the inside of a JSON string. */
export const escapeJson = (text: string): string => JSON.stringify(text).slice(1, -1);

export const escapeMarkup = (text: string): string =>
  text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

/** Slack reads "<!channel>" and "<http://…|words>" as commands, and knows only these three entities. */
export const escapeSlack = (text: string): string =>
  text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;');

/** One line of ASCII, in which other characters are encoded as RFC 2047 says. */
export function headerValue(text: string): string {
  const line = text.replace(/\p{Cc}+/gu, ' ').trim();
  return /^[ -~]*$/.test(line) ? line : `=?UTF-8?B?${Buffer.from(line).toString('base64')}?=`;
}
