// The queue of uploads, and the list that shows each one's progress and outcome.

import { counted, element, nameOf, notifyFailure, sizeInWords } from "./dom.js";
import { Batch } from "./placing.js";
import { currentFolder, refresh } from "./view.js";
import { Failure } from "./webdav.js";

// A browser has six connections to a server, and the page needs some of its own.
const AT_ONCE = 3;
const UNLISTED = "\nThis server does not list names that start with a dot.";

const [tray, heading, end, retryAll] = ["uploads", "uploads-heading", "end-uploads", "retry-all"].map((id) =>
  document.getElementById(id),
);
const counts = { waiting: 0, sending: 0, done: 0, skipped: 0, cancelled: 0, failed: 0 };
const queue = new Set();
let uploads = [];

export const isUploading = () => counts.waiting + counts.sending > 0;

class Upload {
  // `names` are its folders below the batch's. Without a `file`, it is the empty folder that they name.
  constructor(batch, { names, file }) {
    Object.assign(this, { batch, names, file, attempts: 0 });
    this.path = (file ? [...names, file.name] : names).join("/");
    this.status = element("small");
    this.bar = element("progress", { max: file?.size || 1, ariaLabel: `Progress of ${this.path}` });
    this.button = element("button", { type: "button", className: "small", onclick: () => this.#press() });
    this.row = element("li", {}, nameOf(this.path), this.bar, this.status, this.button);
    this.enqueue();
  }

  enqueue() {
    this.#become("waiting", "Waiting");
    queue.add(this);
  }

  cancel() {
    if (queue.delete(this)) this.#become("cancelled", "Cancelled");
    else if (this.state === "sending") this.stop.abort();
  }

  #press() {
    ["waiting", "sending"].includes(this.state) ? this.cancel() : this.enqueue();
    advance();
  }

  #become(state, text) {
    if (this.state) counts[this.state]--;
    counts[(this.row.dataset.state = this.state = state)]++;
    const label = ["waiting", "sending"].includes(state) ? "Cancel" : "Retry";
    Object.assign(this.button, { textContent: label, ariaLabel: `${label} ${this.path}`, hidden: state === "done" });
    Object.assign(this.bar, { hidden: state !== "sending", value: 0 });
    this.status.textContent = text;
  }

  async run() {
    const { batch, names, file } = this;
    const { signal } = (this.stop = new AbortController());
    const onProgress = (sent) => {
      this.bar.value = sent;
      this.status.textContent = sent < file.size ? `${sizeInWords(sent)} of ${sizeInWords(file.size)}` : "Finishing";
    };
    this.#become("sending", "Starting");
    try {
      const path = file
        ? await batch.store(names, file, signal, onProgress, this.attempts++ > 0)
        : (await batch.folder(names)).names.join("/");
      const renamed = path === this.path ? "" : ` as “${path}”`;
      const word = batch.top.dropBox ? "Received" : "Uploaded";
      const unlisted = batch.top.hidesDotfiles && /(^|\/)\./.test(path) ? UNLISTED : "";
      if (path) this.#become("done", `${word}${renamed}${file ? ` · ${sizeInWords(file.size)}` : ""}${unlisted}`);
      else this.#become("skipped", "Skipped, as its name is taken");
    } catch (failure) {
      if (signal.aborted) return this.#become("cancelled", "Cancelled");
      this.#become("failed", failure.message + (failure.requestId ? `\nRequest id ${failure.requestId}` : ""));
      this.row.parentElement.prepend(this.row);
    }
  }
}

function advance() {
  for (const upload of queue) {
    if (counts.sending >= AT_ONCE) break;
    queue.delete(upload);
    upload.run().then(async () => {
      if (!isUploading() && !currentFolder()?.dropBox) await refresh();
      advance();
    });
  }
  const outcomes = ["failed", "cancelled", "skipped"].filter((state) => counts[state]);
  const rest = outcomes.map((state) => `, ${counts[state].toLocaleString()} ${state}`).join("");
  heading.textContent = isUploading()
    ? `Uploading: ${counts.done.toLocaleString()} of ${uploads.length.toLocaleString()} done${rest}`
    : `${counted(counts.done, "item")} uploaded${rest}`;
  end.textContent = isUploading() ? "Cancel all" : "Close";
  retryAll.hidden = counts.failed < 2;
  tray.hidden = !uploads.length;
}

end.onclick = () => {
  if (isUploading()) {
    for (const upload of uploads) upload.cancel();
  } else {
    uploads = [];
    for (const state in counts) counts[state] = 0;
    tray.querySelector("ul").replaceChildren();
    document.querySelector("h1").focus();
  }
  advance();
};

retryAll.onclick = () => {
  for (const upload of uploads) if (upload.state === "failed") upload.enqueue();
  advance();
};

function start(folder, items) {
  const batch = new Batch(folder, items.length > 1, () => {
    for (const upload of uploads) if (upload.batch === batch) upload.cancel();
  });
  const rows = new DocumentFragment();
  for (const item of items) rows.append(uploads[uploads.push(new Upload(batch, item)) - 1].row);
  tray.querySelector("ul").prepend(rows);
  advance();
}

export function uploadChosen(folder, files) {
  start(folder, Array.from(files, (file) => ({ file, names: file.webkitRelativePath.split("/").slice(0, -1) })));
}

// What cannot be read is named, and stops none of the rest.
async function collect(entry, names, items) {
  try {
    if (entry.isFile) return items.push({ names, file: await new Promise((...ends) => entry.file(...ends)) });
    const [reader, inner] = [entry.createReader(), [...names, entry.name]];
    let isEmpty = true;
    // Each call gives a hundred at most.
    for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length; isEmpty = false) {
      for (const each of some) await collect(each, inner, items);
    }
    if (isEmpty) items.push({ names: inner });
  } catch {
    notifyFailure(new Failure("The browser cannot read it."), nameOf([...names, entry.name].join("/")), " was not uploaded.");
  }
}

export async function uploadDropped(transfer) {
  const [folder, items] = [currentFolder(), []];
  // The items are gone once the event has been handled.
  const dropped = Array.from(transfer.items)
    .filter((item) => item.kind === "file")
    .map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  for (const { entry, file } of dropped) {
    if (entry?.isDirectory) await collect(entry, [], items);
    else if (file) items.push({ names: [], file });
  }
  start(folder, items);
}
