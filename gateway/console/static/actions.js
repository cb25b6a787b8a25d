// New folder, rename, move, copy and delete.

import { Clashes, askFolder, askName, confirm } from "./dialogs.js";
import { counted, nameOf, notify, notifyFailure } from "./dom.js";
import { currentFolder, go, refresh } from "./view.js";
import { Failure, change, checkName, inside, kindAt, marked } from "./webdav.js";

const MOST_COPIES = 100;
const TAKEN = "Something with this name is already there.";
const LEFT_BEHIND = "Names that start with a dot are not taken along, as the server they are on does not list them.";

let running = 0;
export const isWorking = () => running > 0;

const described = (entries) => (entries.length === 1 ? nameOf(entries[0].name) : counted(entries.length, "item"));

// Fails with 412 if the name is taken, whatever the server says: Apache answers with a redirect or a 404
// where a file and a folder meet.
async function relocate(method, entry, url, overwrite = false) {
  const headers = { Destination: url + (entry.isFolder ? "/" : ""), Overwrite: overwrite ? "T" : "F" };
  try {
    await change(method, entry.href, headers);
  } catch (failure) {
    if (overwrite || [401, 403, 412].includes(failure.status)) throw failure;
    const there = await kindAt(url).catch(() => "");
    // After a partial result, a server's error or no answer, what is there may be this request's own work.
    const wasRefused = failure.status >= 300 && failure.status < 500;
    const isTaken = there && (wasRefused || (there === "folder") !== entry.isFolder);
    throw isTaken ? new Failure(TAKEN, 412, failure.requestId) : failure;
  }
}

// One after another, and a failure stops none of the rest. `work` returns false for one it skips.
// Returns those that are done.
async function forEach(entries, [doing, done], work) {
  const [progress, finished] = [notify("info"), []];
  running++;
  for (const [index, entry] of entries.entries()) {
    const place = entries.length > 1 ? ` (${index + 1} of ${entries.length})` : "";
    progress.replaceChildren(nameOf(`${doing} ${entry.name}${place}…`));
    try {
      if ((await work(entry)) !== false) finished.push(entry);
    } catch (failure) {
      notifyFailure(failure, nameOf(entry.name), ` was not ${done.toLowerCase()}.`);
    }
  }
  running--;
  await refresh();
  progress.remove();
  if (finished.length) notify("good", `${done} `, described(finished), ".");
  return finished;
}

// Returns the new name, or "".
async function named(title, label, value, taken, done, apply) {
  const name = await askName(title, label, value, async (typed) => {
    checkName(typed);
    await apply(typed).catch((failure) => {
      throw failure.status === taken ? new Failure(TAKEN, taken, failure.requestId) : failure;
    });
  });
  if (!name || name === value) return "";
  await refresh();
  notify("good", `${done} `, nameOf(name), ".");
  return name;
}

export function newFolder() {
  const { href } = currentFolder();
  return named(["New folder"], "Create", "", 405, "Created", (name) => change("MKCOL", `${inside(href, name)}/`));
}

function rename([entry], { href } = currentFolder()) {
  const apply = async (name) => name === entry.name || relocate("MOVE", entry, inside(href, name));
  return named(["Rename ", nameOf(entry.name)], "Rename", entry.name, 412, "Renamed to", apply);
}

async function remove(entries, { trash } = currentFolder()) {
  const contents = entries.some((entry) => entry.isFolder) ? "A folder goes with all that is in it. " : "";
  const outlook = trash ? "It is kept in Deleted files for a while." : "This cannot be undone.";
  if (!(await confirm(["Delete ", described(entries), "?"], contents + outlook, "Delete"))) return [];
  return forEach(entries, ["Deleting", "Deleted"], (entry) => change("DELETE", entry.href));
}

async function beside(method, entry, folder) {
  for (let number = 2; ; number++) {
    try {
      return await relocate(method, entry, folder + marked(entry.segment, `%20%28${number}%29`, entry.isFolder));
    } catch (failure) {
      if (failure.status !== 412 || number === MOST_COPIES) throw failure;
    }
  }
}

async function transfer(method, verb, words, entries) {
  const from = currentFolder();
  const obstacle = (href) => {
    if (entries.some((entry) => entry.isFolder && href.startsWith(entry.href))) return "A folder cannot go into itself.";
    return method === "MOVE" && href === from.href ? "It is here already. Open another folder." : "";
  };
  const caveat = (backend) => entries.some(({ hidingBackend }) => hidingBackend && hidingBackend !== backend) && LEFT_BEHIND;
  const folder = await askFolder([`${verb} `, described(entries)], `${verb} here`, from.page, obstacle, caveat);
  if (!folder) return;
  let cancelled = false;
  const clashes = new Clashes(entries.length > 1, () => (cancelled = true));
  await forEach(entries, words, async (entry) => {
    if (cancelled) return false;
    if (folder === from.href) return beside(method, entry, folder);
    const url = folder + entry.segment;
    try {
      return await relocate(method, entry, url);
    } catch (failure) {
      if (failure.status !== 412) throw failure;
    }
    // A server would replace a whole folder, where most people expect the two to be merged.
    const replaceable = !entry.isFolder && (await kindAt(url)) === "file";
    const text = replaceable ? "Replacing it removes the file that is there." : "To replace it, delete it first.";
    const choice = await clashes.ask(entry.name, replaceable, text);
    if (choice === "skip") return false;
    return choice === "both" ? beside(method, entry, folder) : relocate(method, entry, url, true);
  });
}

// By the word with which the server offers each.
export const ACTIONS = {
  rename,
  move: (entries) => transfer("MOVE", "Move", ["Moving", "Moved"], entries),
  copy: (entries) => transfer("COPY", "Copy", ["Copying", "Copied"], entries),
  delete: remove,
};

// On a file's own page, which is gone afterwards.
export const FILE_ACTIONS = {
  async rename(file) {
    const name = await rename([file], file.folder);
    if (name) await go(inside(file.folder.page, name), { replace: true });
  },
  async delete(file) {
    if ((await remove([file], file.folder)).length) await go(file.folder.page, { replace: true });
  },
};
