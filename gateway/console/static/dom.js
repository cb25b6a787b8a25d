// Every element that the scripts make comes from here, so a name can only ever be text.

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children.filter(Boolean));
  return made;
}

// As on the server: no control character, and none that reverses the text around it.
export const nameOf = (text) =>
  element("span", { className: "name" }, text.replace(/[\0-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]/g, "\ufffd"));

export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

export function sizeInWords(bytes) {
  const power = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 5);
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGTP"[power - 1]}iB` : `${bytes} B`;
}

// A failure stays until it is dismissed. Returns the message, for its maker to change or remove.
export function notify(kind, ...content) {
  const message = element("div", { className: `message ${kind}` }, element("div", {}, ...content));
  if (kind === "bad") {
    message.setAttribute("role", "alert");
    message.append(element("button", { className: "small", onclick: () => message.remove() }, "Dismiss"));
  } else if (kind === "good") {
    setTimeout(() => message.remove(), 5000);
  }
  document.getElementById("notices").append(message);
  message.scrollIntoView({ block: "nearest" });
  return message;
}

export const notifyFailure = (failure, ...what) =>
  notify("bad", ...what, " ", failure.message, failure.requestId && element("small", {}, `Request id ${failure.requestId}`));
