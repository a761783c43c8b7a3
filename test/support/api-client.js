import * as assert from 'uvu/assert';
import { until } from './suite.js';

export class ApiClient {
  /** Every answer so far, as text. */
  heard = [];

  constructor(url, token) {
    Object.assign(this, { url, token });
  }

  fetch(method, path, body, headers) {
    const isJson = body !== undefined && !Buffer.isBuffer(body);
    return fetch(path.startsWith('/') ? this.url + path : `${this.url}/api/v1/${path}`, {
      method,
      body: isJson ? JSON.stringify(body) : body,
      headers: {
        authorization: `Bearer ${this.token}`,
        ...(isJson && { 'content-type': 'application/json' }),
        ...headers,
      },
    });
  }

  /** Makes a request, which must be answered with this status. */
  async expect(status, method, path, body) {
    const response = await this.fetch(method, path, body);
    const text = await response.text();
    this.heard.push(text);
    assert.is(response.status, status, `${method} ${path} gave ${response.status}: ${text}`);
    return response.headers.get('content-type').includes('json') ? JSON.parse(text) : text;
  }

  get(path) {
    return this.expect(200, 'GET', path);
  }

  post(path, body) {
    return this.expect(/^rules\/.*\/runs$/.test(path) ? 202 : 200, 'POST', path, body);
  }

  async runs(query = '') {
    return (await this.get(`runs?${query}`)).runs;
  }

  /** Resolves with the runs that have this status, once there are so many. */
  async runsReach(amount, status = 'succeeded') {
    let runs;
    await until(
      async () =>
        (runs = await this.runs('limit=1000')).filter((run) => run.status === status).length >= amount,
      () => `${amount} ${status} in ${JSON.stringify(runs, null, 1)}`,
    );
    return runs.filter((run) => run.status === status);
  }

  async ended({ id }, status = 'succeeded') {
    const run = await until(async () => {
      const found = await this.get(`runs/${id}`);
      return found.finished && found;
    });
    assert.is(run.status, status, JSON.stringify(run, null, 1));
    return run;
  }
}
