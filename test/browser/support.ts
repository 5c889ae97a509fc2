import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome'];

function findChromium() {
  const onPath = NAMES.flatMap((name) => (process.env.PATH ?? '').split(delimiter).map((dir) => join(dir, name)));
  const path = process.env.CHROMIUM || onPath.find((candidate) => existsSync(candidate));
  if (path === undefined) throw new Error('Chromium is not on the PATH. Install it, or set CHROMIUM to its path.');
  return path;
}

/** Headless, and with none of the requests that Chromium makes on its own account. */
export function launchBrowser() {
  const args = [
    ...['--disable-gpu', '--disable-quic', '--no-first-run', '--disable-sync'],
    ...['--disable-background-networking', '--disable-component-update'],
  ];
  return chromium.launch({ executablePath: findChromium(), args });
}
