// Where an upload goes, and its requests. Nothing is replaced unless the user has said so.

import { Clashes } from "./dialogs.js";
import { Failure, change, inside, kindAt, marked, send, wouldReplace } from "./webdav.js";

const MOST_COPIES = 100;
const MOST_STAMPS = 3;
// A smaller file costs less to send in vain than to ask about, where its name is all but surely free.
const SMALL = 256 * 1024;

const TAKEN = {
  replaceable: "If you replace it, its present content is lost.",
  locked: "Someone has it open, so it cannot be replaced now.",
  fixed: "You cannot replace it.",
};

// For a drop box, where the others' names are not to be tried one by one. The random end keeps apart
// those that are sent in the same second.
function stamp() {
  const time = new Date().toISOString().slice(0, 19).replace("T", " ").replaceAll(":", "");
  return ` (${time} ${crypto.getRandomValues(new Uint16Array(1))[0].toString(16).padStart(4, "0")})`;
}

// What was chosen or dropped together. `top` is the folder that was shown then.
export class Batch {
  #folders = new Map();

  constructor(top, several, onCancel) {
    this.top = top;
    this.clashes = new Clashes(several, onCancel);
  }

  // Makes the folders on the way, each once. Gives {href, names, isNew}.
  folder(names) {
    if (!names.length) return Promise.resolve({ href: this.top.href, names, isNew: false });
    const key = names.join("/");
    if (!this.#folders.has(key)) {
      const making = this.folder(names.slice(0, -1)).then((parent) => this.#make(parent, names.at(-1)));
      this.#folders.set(key, making);
      making.catch(() => this.#folders.delete(key));
    }
    return this.#folders.get(key);
  }

  async #make(parent, wanted, stamps = 0) {
    const name = stamps ? wanted + stamp() : wanted;
    const made = { href: `${inside(parent.href, name)}/`, names: [...parent.names, name], isNew: true };
    try {
      await change("MKCOL", made.href);
      return made;
    } catch (failure) {
      if (failure.status !== 405) throw failure;
      if ((await kindAt(made.href.slice(0, -1))) === "folder") return { ...made, isNew: false };
      if (this.top.dropBox && stamps < MOST_STAMPS) return this.#make(parent, wanted, stamps + 1);
      throw new Failure(`Something else is in the place of the folder “${wanted}”.`, 405, failure.requestId);
    }
  }

  // Returns the path under which it has arrived, or "" if it is skipped.
  async store(names, file, signal, onProgress, isRetry) {
    const folder = await this.folder(names);
    let asks = isRetry || !folder.isNew || file.size > SMALL;
    for (let attempt = 1; ; attempt++, asks = true) {
      const place = asks ? await this.#place(folder, file, signal) : { name: file.name };
      if (!place) return "";
      const headers = place.replaces ? {} : { "If-None-Match": "*" };
      try {
        await send("PUT", inside(folder.href, place.name), { headers, body: file, signal, onProgress });
        return [...folder.names, place.name].join("/");
      } catch (failure) {
        // Someone else may have taken the name since.
        if (![403, 412].includes(failure.status) || attempt === 3) throw failure;
      }
    }
  }

  async #place(folder, file, signal) {
    const state = (name) => this.#state(inside(folder.href, name), file.size, signal);
    let found;
    try {
      found = await state(file.name);
    } catch (failure) {
      const mayBeTaken = this.top.dropBox && [403, 405].includes(failure.status);
      for (let stamps = 0; mayBeTaken && stamps < MOST_STAMPS; stamps++) {
        const name = marked(file.name, stamp());
        if ((await state(name).catch(() => "")) === "free") return { name };
      }
      throw failure;
    }
    if (found === "free") return { name: file.name };
    const choice = await this.clashes.ask([...folder.names, file.name].join("/"), found === "replaceable", TAKEN[found], signal);
    signal.throwIfAborted();
    if (choice !== "both") return choice === "replace" && { name: file.name, replaces: true };
    for (let number = 2; number < MOST_COPIES && !this.top.dropBox; number++) {
      const name = marked(file.name, ` (${number})`);
      if ((await state(name)) === "free") return { name };
    }
    return { name: marked(file.name, stamp()) };
  }

  // "free", or a key of TAKEN.
  async #state(url, size, signal) {
    try {
      return (await wouldReplace(url, size, signal)) ? "replaceable" : "free";
    } catch (failure) {
      if (![401, 403, 405, 423].includes(failure.status) || !(await kindAt(url, signal))) throw failure;
      return failure.status === 423 ? "locked" : "fixed";
    }
  }
}
