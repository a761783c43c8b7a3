// uvu, with a scene for each test that is cleared away afterwards.
import { setTimeout as sleep } from 'node:timers/promises';
import { suite as uvuSuite } from 'uvu';
import * as assert from 'uvu/assert';
import { currentTest } from '../lab/needs.js';
import { LAB } from '../lab/sandbox.js';
import { Scene, stopSharedServers } from './scene.js';

const TEST_TIMEOUT_MS = Number(process.env.TEST_TIMEOUT_MS ?? 240_000);

/** uvu cannot skip a test that has begun, and counts it as passed. test/run.js corrects that by these lines. */
function inScene(title, body) {
  return async () => {
    Object.assign(currentTest, { missing: undefined, usesSubstitute: false });
    const scene = new Scene();
    let timer;
    const timeout = new Promise(
      (_, reject) => (timer = setTimeout(() => reject(new Error('The test timed out')), TEST_TIMEOUT_MS)),
    );
    try {
      await Promise.race([body(scene), timeout]);
    } catch (error) {
      if (currentTest.missing) return;
      if (currentTest.usesSubstitute) console.log(`\nFailed on a substitute server: ${title}`);
      throw error;
    } finally {
      clearTimeout(timer);
      await scene.clear();
      if (currentTest.missing) console.log(`\nSkipped, needs ${currentTest.missing}: ${title}`);
    }
    if (currentTest.usesSubstitute && !currentTest.missing)
      console.log(`\nPassed on a substitute server: ${title}`);
  };
}

/** `test.lab` is for tests that need the lab's servers, keys or tools. ONLY=words runs just the tests with those words. */
export function suite(name) {
  const inner = uvuSuite(name);
  const test = (title, body) => title.includes(process.env.ONLY ?? '') && inner(title, inScene(title, body));
  test.lab = (title, body) => (LAB ? test(title, body) : inner.skip(title));
  test.run = () => {
    inner.after(stopSharedServers);
    inner.run();
  };
  return test;
}

/**
 * Resolves with the first truthy result. The deadline only bounds a failing test.
 * An asynchronous condition usually makes another process work, so it is checked less often as the wait goes on.
 */
export async function until(condition, what = String(condition)) {
  const started = performance.now();
  for (let waited = 0; waited < TEST_TIMEOUT_MS / 3; waited = performance.now() - started) {
    const answer = condition();
    const result = await answer;
    if (result) return result;
    await sleep(answer instanceof Promise ? Math.min(20 + waited / 5, 200) : 20);
  }
  throw new Error(`Never came true: ${typeof what === 'function' ? what() : what}`);
}

/** Resolves with the error that `work` ends in, which must have this code. */
export async function failure(work, code, pattern) {
  const error = await work.then(
    () => assert.unreachable(`Expected the error ${code}`),
    (thrown) => thrown,
  );
  assert.is(error.code, code, `Expected ${code}, but got ${error.code}: ${error.message}`);
  if (pattern) assert.match(error.message, pattern);
  return error;
}

/** For long lists in any order: a failure shows only what differs. */
export function assertSameItems(actual, expected) {
  const missing = [...expected];
  const extra = actual.filter(
    (item) => !(missing.includes(item) && missing.splice(missing.indexOf(item), 1)),
  );
  assert.equal({ extra, missing }, { extra: [], missing: [] });
}

/** For fast-check: the same cases in every run. */
export const SEEDED = { seed: 20261221, numRuns: 300 };

const realNow = Date.now;

/** Holds this process's date at `time`, for the rest of the scene. */
export function stopClock(scene, time) {
  Date.now = () => time;
  scene.after(() => (Date.now = realNow));
}
