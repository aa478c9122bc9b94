// Keeps the dashboard current by fetching it again. The node draws everything.
"use strict";

const PERIOD_MS = 1000;
const PATIENCE_MS = 10000;

/**
 * A swap would undo a click that is under way, or a selection.
 * @returns {boolean}
 */
function isBusy() {
  return document.querySelector("main:active") !== null || String(document.getSelection()) !== "";
}

/** @returns {Promise<void>} */
async function refresh() {
  const abort = new AbortController();
  setTimeout(() => abort.abort(), PATIENCE_MS);
  const response = await fetch(location.href, { signal: abort.signal });
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
  const shown = document.querySelector("main");
  if (!fresh || !shown) {
    throw new Error(response.statusText);
  }
  if (isBusy() || fresh.isEqualNode(shown)) {
    return;
  }
  const focused = Array.from(shown.querySelectorAll("a")).findIndex((link) => link === document.activeElement);
  const [before, after] = [shown, fresh].map((main) => main.querySelector(".tree"));
  const scrolled = before ? before.scrollLeft : 0;
  shown.replaceWith(fresh);
  if (after) {
    after.scrollLeft = scrolled;
  }
  const link = fresh.querySelectorAll("a")[focused];
  if (link) {
    link.focus({ preventScroll: true });
  }
}

/** @returns {Promise<void>} */
async function tick() {
  if (!document.hidden) {
    const failed = await refresh().then(() => false, () => true);
    document.body.classList.toggle("offline", failed);
  }
  setTimeout(tick, PERIOD_MS);
}

setTimeout(tick, PERIOD_MS);
