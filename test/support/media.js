// Audio, pictures and feeds, made up for a test.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { crc32, deflateSync } from 'node:zlib';
import { noise } from './files.js';

const word = (value) => Buffer.from(Uint32Array.of(value).buffer).reverse();
const frame = (id, ...body) =>
  Buffer.concat([Buffer.from(id), word(Buffer.concat(body).length), Buffer.alloc(2), ...body]);
const wide = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
const textFrame = (id, text) => frame(id, Buffer.of(1), wide(text));

function id3({ title, artist, track, comment, picture, chapters = [] }) {
  const frames = Buffer.concat([
    ...Object.entries({ TIT2: title, TPE1: artist, TRCK: track }).flatMap(([id, text]) =>
      text ? textFrame(id, text) : [],
    ),
    ...(comment ? [frame('COMM', Buffer.from('\x01eng'), wide('\0'), wide(comment))] : []),
    ...(picture ? [frame('APIC', Buffer.from('\0image/png\0\x03\0'), picture)] : []),
    ...chapters.map(([ms, name], index) =>
      frame(
        'CHAP',
        Buffer.from(`c${index}\0`),
        word(ms),
        word(ms + 1),
        word(-1),
        word(-1),
        textFrame('TIT2', name),
      ),
    ),
  ]);
  const size = [21, 14, 7, 0].map((shift) => (frames.length >> shift) & 0x7f);
  return frames.length === 0
    ? frames
    : Buffer.concat([Buffer.from('ID3\x03\0\0'), Buffer.from(size), frames]);
}

/** Silence at 32 kbit/s and 32 kHz: 144 bytes hold 36 ms. `seed` fills the part of each frame that players ignore. */
export function mp3({ seconds = 3, seed = '', ...tags } = {}) {
  const one = Buffer.concat([
    Buffer.of(0xff, 0xfb, 0x18, 0xc0),
    Buffer.alloc(120),
    noise(20, seed).map((byte) => byte & 0x7f),
  ]);
  return Buffer.concat([id3(tags), ...Array(Math.round(seconds / 0.036)).fill(one)]);
}

export function png(width, height = width) {
  const chunk = (type, data) => {
    const body = Buffer.concat([Buffer.from(type), data]);
    return Buffer.concat([word(data.length), body, word(crc32(body))]);
  };
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', Buffer.concat([word(width), word(height), Buffer.of(1, 0, 0, 0, 0)])),
    chunk('IDAT', deflateSync(Buffer.alloc(height * (1 + Math.ceil(width / 8))))),
    chunk('IEND', Buffer.alloc(0)),
  ]);
}

/** Episode `n` is of the nth of January. A field that is null is left out. */
export function item(
  n,
  {
    guid = `g${n}`,
    title = `Ep ${n}`,
    date = new Date(Date.UTC(2026, 0, n)).toUTCString(),
    url = `/${n}.mp3`,
    more = '',
  } = {},
) {
  const element = (name, text) => (text === null ? '' : `<${name}>${text}</${name}>`);
  const enclosure = url === null ? '' : `<enclosure url="${url}" type="audio/mpeg" length="1"/>`;
  return `<item>${element('guid', guid)}${element('title', title)}${element('pubDate', date)}${enclosure}${more}</item>`;
}

export function rss(items, head = '') {
  return `<?xml version="1.0"?><rss version="2.0" xmlns:itunes="http://www.itunes.com/dtds/podcast-1.0.dtd" xmlns:atom="http://www.w3.org/2005/Atom"><channel><title>Show</title>${head}${items.join('')}</channel></rss>`;
}

/**
 * A podcast host, for what nginx does not do on demand. `routes` has a text, or a function of the request
 * that gives [status, headers, body]. Any other path with "mp3" in it is audio that differs by path.
 */
export async function webHost(scene, routes = {}, address = '127.0.0.1') {
  const requests = [];
  const server = createServer((request, response) => {
    const path = request.url.replace(/\?.*/, '');
    const route = routes[path] ?? (path.includes('mp3') ? mp3({ seed: path }) : () => [404]);
    const etag = typeof route === 'string' && `"${crc32(route)}"`;
    const plain = () =>
      etag && request.headers['if-none-match'] === etag ? [304] : [200, etag ? { etag } : {}, route];
    const [status, headers, body = ''] = (typeof route === 'function' ? route : plain)(request);
    requests.push({ path, status, method: request.method, headers: request.headers });
    response.writeHead(status, { 'content-length': Buffer.byteLength(body), ...headers }).end(body);
  }).listen(0, address);
  await once(server, 'listening');
  scene.after(() => server.close().closeAllConnections());
  const fetched = (path) => requests.filter((request) => request.path === path && request.method === 'GET');
  return { url: `http://${address}:${server.address().port}`, routes, requests, fetched };
}
