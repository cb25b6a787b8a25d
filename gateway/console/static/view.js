// The server draws every view. This fetches the next one into the page, so that uploads go on.

import { notifyFailure } from "./dom.js";
import { CALLER, Failure } from "./webdav.js";

const DATE = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const byId = (id) => document.getElementById(id);

let loading;
let loaded;
// Not always the address: the user can call off the reload that a step in the history needs.
let shown = location.pathname + location.search;
let listingFailure;

// The folder that is shown, or undefined.
export function currentFolder() {
  const data = byId("folder")?.dataset;
  const flags = ["writable", "dropBox", "trash", "hidesDotfiles"];
  return data && { ...data, ...Object.fromEntries(flags.map((flag) => [flag, flag in data])) };
}

// The file whose page is shown, as an entry that also knows its folder.
export function currentFile() {
  const { href, name, folderHref, folderPage, trash } = byId("file").dataset;
  return { href, name, isFolder: false, folder: { href: folderHref, page: folderPage, trash: trash !== undefined } };
}

export function entryOf(row) {
  const { href, offers, hidingBackend } = row.dataset;
  const [isFolder, name] = [href.endsWith("/"), row.querySelector(".name").textContent];
  return { href, isFolder, name, hidingBackend, offers: offers.split(" "), segment: href.split("/").at(isFolder ? -2 : -1) };
}

export const selectedEntries = () =>
  Array.from(document.querySelectorAll("#entries tbody :checked"), (box) => entryOf(box.closest("tr")));

export function showSelection() {
  const [entries, all] = [selectedEntries(), byId("select-all")];
  if (!all) return;
  const count = document.querySelectorAll("#entries tbody input").length;
  Object.assign(all, { checked: count > 0 && entries.length === count, indeterminate: entries.length % count > 0 });
  byId("selected").textContent = `${entries.length} selected`;
  for (const button of document.querySelectorAll("#selection [data-do]")) {
    const offered = (entry) => entry.offers.includes(button.dataset.do);
    button.hidden = !(button.dataset.do === "download" ? entries.some(offered) : entries.every(offered));
  }
}

// `adorn` tells this of each new view.
export const VIEW_SHOWN = "viewshown";

export function adorn() {
  dispatchEvent(new Event(VIEW_SHOWN));
  for (const time of document.querySelectorAll("#view time")) time.textContent = DATE.format(new Date(time.dateTime));
  showSelection();
}

// The next view, or null if a later call has overtaken this one.
const fetchView = (url) => (loaded = load(url));

async function load(url) {
  loading?.abort();
  const { signal } = (loading = new AbortController());
  byId("view").ariaBusy = "true";
  try {
    const answer = await fetch(url, { signal, headers: { "X-Davgate-Caller": CALLER } });
    const text = await answer.text();
    const page = new DOMParser().parseFromString(text, "text/html");
    if (page.getElementById("view")?.dataset.caller === CALLER) {
      listingFailure?.remove();
      return page;
    }
    const said = answer.headers.get("Content-Type") === "application/json" && JSON.parse(text).error;
    throw new Failure(said || "Reload the page.", answer.status, answer.headers.get("X-Request-Id"));
  } catch (failure) {
    if (signal.aborted) return null;
    throw failure instanceof Failure ? failure : new Failure("The server cannot be reached.");
  } finally {
    if (!signal.aborted) byId("view").ariaBusy = null;
  }
}

// With `stay`, the keyboard's place is kept, as after a click on a column's heading. With `replace`,
// the present view leaves the history.
export async function go(url, { stay = false, record = true, replace = false } = {}) {
  let page;
  try {
    page = await fetchView(url);
  } catch (failure) {
    // The browser itself then gets the way to log in, or the error's page.
    if (!record || failure.status === 401 || failure.status === 200) return location.assign(url);
    return notifyFailure(failure, "It could not be opened.");
  }
  if (!page) return;
  const focused = document.activeElement.id;
  byId("view").replaceWith(page.getElementById("view"));
  document.title = page.title;
  if (record) history[replace ? "replaceState" : "pushState"](null, "", url);
  shown = location.pathname + location.search;
  adorn();
  ((stay && byId(focused)) || document.querySelector("h1")).focus({ preventScroll: true });
  if (!stay && record) scrollTo(0, 0);
}

export function followHistory() {
  // A page with a form of its own has been loaded by the browser, and must be again.
  if (new URLSearchParams(location.search).has("view")) location.reload();
  else if (shown !== location.pathname + location.search) go(location.href, { record: false });
}

// The same folder again, with the selection, the focus and a half-typed filter as they were.
export async function refresh(url = shown) {
  if (byId("view").ariaBusy && url === shown) {
    // That view is still wanted, but may be older than the change that is to be shown.
    await loaded.catch(() => {});
    return refresh();
  }
  if (!currentFolder()) return;
  let page;
  try {
    page = await fetchView(url);
  } catch (failure) {
    listingFailure?.remove();
    listingFailure = notifyFailure(failure, "The folder could not be listed.");
  }
  if (!page) return;
  const selected = new Set(selectedEntries().map((entry) => entry.href));
  const { activeElement } = document;
  const [row, place] = [activeElement.closest("tr")?.dataset.href, activeElement.ariaLabel];
  // No more than has changed: the filter may be in use, and a file chooser open.
  const frameOf = (root) => ["#filter", "#results", "#choose-files", ".tools [data-zip]"].map((part) => !root.querySelector(part)).join();
  const part = byId("results") && frameOf(document) === frameOf(page) ? "results" : "view";
  byId(part).replaceWith(page.getElementById(part));
  if (url !== shown) {
    history.replaceState(null, "", url);
    shown = location.pathname + location.search;
  }
  let focus = byId(activeElement.id);
  for (const each of document.querySelectorAll("#entries tbody tr")) {
    if (selected.has(each.dataset.href)) Object.assign(each.querySelector("input") ?? {}, { checked: true });
    if (each.dataset.href === row) focus = [...each.querySelectorAll("a, button, input")].find((e) => e.ariaLabel === place);
  }
  adorn();
  if (document.activeElement === document.body) (focus ?? document.querySelector("h1")).focus({ preventScroll: true });
}
