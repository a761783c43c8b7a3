// What Linux tells of a running process.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';

export function vitalsOf({ pid }) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  const mebibytes = (name) => Math.round(new RegExp(`${name}:\\s*(\\d+)`).exec(status)[1] / 1024);
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13);
  const handles = readdirSync(`/proc/${pid}/fd`).flatMap((descriptor) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${descriptor}`);
    } catch {
      return [];
    }
  });
  return {
    mebibytes: mebibytes('VmRSS'),
    peak: mebibytes('VmHWM'),
    cpuSeconds: (Number(user) + Number(system)) / 100,
    handles: handles.length,
    sockets: handles.filter((target) => target.startsWith('socket:')).length,
  };
}

/** The names of the targets that do not hold. */
export const missedOf = (targets) => Object.keys(targets).filter((name) => !targets[name]);
