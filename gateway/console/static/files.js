// The file page's events. Listing, previews, downloads, sharing and restoring work without any of it.

import { ACTIONS, FILE_ACTIONS, isWorking, newFolder } from "./actions.js";
import { menu } from "./dialogs.js";
import { element, notifyFailure } from "./dom.js";
import { isUploading, uploadChosen, uploadDropped } from "./uploads.js";
import { VIEW_SHOWN, adorn, currentFile, currentFolder, entryOf, followHistory, go, refresh, selectedEntries, showSelection } from "./view.js";
import { send } from "./webdav.js";

const LABELS = { rename: "Rename", move: "Move", copy: "Copy", delete: "Delete" };
const TYPING = 200; // milliseconds

function on(type, selector, handle, options) {
  const listener = (event) => {
    const target = event.target.closest?.(selector);
    if (target) handle(target, event);
  };
  document.addEventListener(type, listener, options);
}

const isPlain = (event) => !(event.ctrlKey || event.metaKey || event.shiftKey || event.altKey);
const isBusy = () => isUploading() || isWorking();

on("click", "a[data-nav]", (link, event) => {
  if (!isPlain(event)) return;
  event.preventDefault();
  go(link.href, { stay: link.dataset.nav === "stay" });
});
addEventListener("popstate", followHistory);

// A browser says no more of a refused download than that it has failed.
on("click", "#view a[download]", async (link, event) => {
  if (!isPlain(event)) return;
  event.preventDefault();
  const failure = await send("HEAD", link.href).then(() => null, (error) => error);
  // The script may not follow a redirect to another server, and some servers have no HEAD.
  if (failure && ![0, 405, 501].includes(failure.status)) notifyFailure(failure, "It could not be downloaded.");
  else element("a", { href: link.href, download: "" }).click();
});
// A ZIP starts as a navigation, which must not end what is under way.
on("click", "[data-zip]", (control) => {
  control[control.form ? "formTarget" : "target"] = isBusy() ? "_blank" : "";
});

let typing;
function filter(form) {
  clearTimeout(typing);
  const query = new URLSearchParams([...new FormData(form)].filter(([, value]) => value)).toString();
  if (form.isConnected) refresh(form.action + (query && `?${query}`));
}
on("input", "#filter", (form) => {
  clearTimeout(typing);
  typing = setTimeout(filter, TYPING, form);
});
on("submit", "#filter", (form, event) => {
  event.preventDefault();
  filter(form);
});

let lastTicked;
on("click", "#entries input", (box, event) => {
  const boxes = [...document.querySelectorAll("#entries tbody input")];
  let range = box.id === "select-all" ? boxes : [];
  if (event.shiftKey && boxes.includes(box) && boxes.includes(lastTicked)) {
    const [first, last] = [boxes.indexOf(box), boxes.indexOf(lastTicked)].sort((a, b) => a - b);
    range = boxes.slice(first, last + 1);
  }
  for (const each of range) each.checked = box.checked;
  lastTicked = box;
  showSelection();
});

on("click", "#new-folder", newFolder);
on("click", "#selection [type=button]", (button) => ACTIONS[button.dataset.do](selectedEntries()));
on("click", ".tools [data-do]", (button) => FILE_ACTIONS[button.dataset.do](currentFile()));
on("click", "button.more", async (button) => {
  const entry = entryOf(button.closest("tr"));
  const choices = Object.entries(LABELS).filter(([action]) => entry.offers.includes(action));
  ACTIONS[await menu(button, entry.name, Object.fromEntries(choices))]?.([entry]);
});

// On the input itself, which may have left the page by the time that its chooser closes.
addEventListener(VIEW_SHOWN, () => {
  const folder = currentFolder();
  for (const input of document.querySelectorAll("[data-upload]")) {
    input.onchange = () => {
      uploadChosen(folder, input.files);
      input.value = "";
    };
  }
});
const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
const takesDrop = () => Boolean(currentFolder()?.writable) && !document.querySelector("dialog");
// Where nothing can be dropped, too: the browser would leave the page for the file.
function invite(event) {
  if (!holdsFiles(event)) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = takesDrop() ? "copy" : "none";
  document.body.classList.toggle("dropping", takesDrop());
}
// A refresh can put a new row under the pointer, which gets only "dragenter" before the drop.
for (const type of ["dragenter", "dragover"]) addEventListener(type, invite);
addEventListener("dragleave", (event) => event.relatedTarget || document.body.classList.remove("dropping"));
addEventListener("drop", (event) => {
  if (!holdsFiles(event)) return;
  event.preventDefault();
  document.body.classList.remove("dropping");
  if (takesDrop()) uploadDropped(event.dataTransfer);
});
addEventListener("beforeunload", (event) => isBusy() && event.preventDefault());

function cannotShow(media) {
  media.replaceWith(element("p", { className: "empty" }, "This browser cannot show it. Download it to open it."));
}
on("error", ".preview :is(img, audio, video)", cannotShow, { capture: true });
for (const media of document.querySelectorAll(".preview :is(img, audio, video)")) {
  if (media.error || (media.complete && !media.naturalWidth)) cannotShow(media);
}

adorn();
