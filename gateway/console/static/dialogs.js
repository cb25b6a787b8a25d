// Questions, each in a modal <dialog>, which keeps the keyboard inside and closes on Escape.

import { element, nameOf } from "./dom.js";
import { send } from "./webdav.js";

const button = (label, value, className = "") => element("button", { value, className }, label);
const cancel = () => element("button", { type: "button", onclick: (event) => event.target.closest("dialog").close() }, "Cancel");
const actions = (...buttons) => element("p", { className: "actions" }, ...buttons);

let made = 0;

function open(title, ...content) {
  const heading = element("h2", { id: `dialog-${made++}` }, ...title);
  const form = element("form", { method: "dialog" }, heading, ...content);
  const dialog = element("dialog", {}, form);
  dialog.setAttribute("aria-labelledby", heading.id);
  document.body.append(dialog);
  const answer = new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue);
    };
  });
  dialog.showModal();
  return { dialog, form, answer };
}

function showFailure(place, failure) {
  const id = failure.requestId && element("small", {}, `Request id ${failure.requestId}`);
  const message = element("p", { className: "message bad" }, failure.message, id);
  message.setAttribute("role", "alert");
  place.replaceChildren(message);
}

export async function confirm(title, text, label) {
  const { answer } = open(title, element("p", {}, text), actions(cancel(), button(label, "yes", "primary danger")));
  return (await answer) === "yes";
}

// `apply` is given the name. If it fails, the dialog stays and says why. Returns the name, or "".
export async function askName(title, label, value, apply) {
  const input = element("input", { id: "new-name", value, required: true, autocomplete: "off", spellcheck: false });
  const field = element("p", { className: "field" }, element("label", { htmlFor: input.id }, "Name"), input);
  const [fault, go] = [element("div"), button(label, "", "primary")];
  const { dialog, form, answer } = open(title, field, fault, actions(cancel(), go));
  input.setSelectionRange(0, value.lastIndexOf(".") > 0 ? value.lastIndexOf(".") : value.length);
  let applying = Promise.resolve("");
  form.onsubmit = (event) => {
    event.preventDefault();
    const name = input.value.trim();
    go.disabled = true;
    applying = apply(name).then(
      () => (dialog.close(), name),
      (failure) => (showFailure(fault, failure), input.focus(), (go.disabled = false), ""),
    );
  };
  await answer;
  return applying;
}

// The answers to "something is already there", for one batch. One question is open at a time.
export class Clashes {
  #turn = Promise.resolve();
  #forAll = "";

  // `onCancel` stops the rest of the batch.
  constructor(several, onCancel) {
    Object.assign(this, { several, onCancel });
  }

  // "replace", "both" or "skip".
  ask(name, mayReplace, text, signal) {
    return (this.#turn = this.#turn.then(async () => {
      if (signal?.aborted) return "skip";
      if (this.#forAll && (mayReplace || this.#forAll !== "replace")) return this.#forAll;
      const all = element("input", { type: "checkbox" });
      const skip = Object.assign(button("Skip", "skip"), { autofocus: true });
      const { answer } = open(
        [nameOf(name), " is already there"],
        element("p", {}, text),
        this.several && element("label", { className: "check" }, all, "Do the same for the others"),
        actions(cancel(), skip, button("Keep both", "both"), mayReplace && button("Replace", "replace", "primary")),
      );
      const choice = await answer;
      if (!choice) this.onCancel();
      else if (all.checked) this.#forAll = choice;
      return choice || "skip";
    }));
  }
}

// `choices` maps each value to its label. Returns the value, or "".
export function menu(anchor, name, choices) {
  const buttons = Object.entries(choices).map(([value, label]) => button(label, value, value === "delete" ? "danger" : ""));
  const { dialog, answer } = open([nameOf(name)], ...buttons);
  dialog.className = "menu";
  const { right, top, bottom } = anchor.getBoundingClientRect();
  const below = bottom + dialog.offsetHeight < innerHeight;
  dialog.style.position = "fixed";
  dialog.style.inset = `${below ? bottom : top - dialog.offsetHeight}px auto auto ${right - dialog.offsetWidth}px`;
  dialog.addEventListener("click", (event) => event.target === dialog && dialog.close());
  return answer;
}

// Returns the chosen folder's URL, or "". `obstacle` says why a folder's URL will not do, and `caveat`
// what to know before choosing a folder on that backend.
export async function askFolder(title, label, startPage, obstacle, caveat) {
  const [trail, places] = [element("ol"), element("ul", { className: "places" })];
  const [fault, go] = [element("div", { ariaLive: "polite" }), button(label, "", "primary")];
  const nav = element("nav", { className: "trail", ariaLabel: "Destination", tabIndex: -1 }, trail);
  const { answer } = open(title, nav, places, fault, actions(cancel(), go));
  const entry = ({ name, page }, icon) =>
    element("li", {}, element("button", { type: "button", onclick: () => visit(page) }, icon, nameOf(name)));
  let latest;

  async function visit(page) {
    go.disabled = true;
    latest = page;
    try {
      const found = JSON.parse((await send("GET", `${page}?view=folders`)).responseText);
      if (latest !== page) return;
      trail.replaceChildren(...found.crumbs.map((crumb) => entry(crumb)));
      places.replaceChildren();
      for (const folder of found.folders) places.append(entry(folder, element("i", { className: "folder" })));
      const why = found.writable ? obstacle(found.href) : "You cannot put anything in this folder.";
      const warning = !why && caveat(found.backend);
      const hint = why || warning || "Open the folder that it should go into.";
      fault.replaceChildren(element("p", { className: warning ? "message warn" : "muted" }, hint));
      Object.assign(go, { value: found.href, disabled: Boolean(why) });
      (places.querySelector("button") ?? nav).focus();
    } catch (failure) {
      showFailure(fault, failure);
    }
  }

  visit(startPage);
  return answer;
}
