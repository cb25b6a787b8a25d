// The page changes files only by these requests, which are those of any WebDAV client.

export const CALLER = document.getElementById("view").dataset.caller;

const WORDS = {
  207: "Only a part of it could be done. Look at both places before you try again.",
  401: "You are no longer logged in. Log in again in another tab, then try again here.",
  403: "You may not do this.",
  404: "It is no longer there.",
  409: "The folder that it belongs in is no longer there.",
  413: "It is larger than the server takes.",
  423: "It is locked, as someone has it open.",
  507: "The server has no room left.",
};
const LINK_ENDED = "This needs a login, or a share link that has not ended.";
// All that the gateway says of a refusal by the backend.
const RELAYED = "That is the file server's answer.";
const REDIRECTED = "The server answered with a redirect, which leads to another place than was meant.";
const LONGEST_NAME = 255; // bytes, on nearly every file system

export class Failure extends Error {
  constructor(message, status = 0, requestId = "") {
    super(message);
    Object.assign(this, { status, requestId });
  }
}

function failureOf(status, text, requestId) {
  let said = "";
  try {
    said = JSON.parse(text).error;
  } catch {
    // It is the answer to HEAD, or that of the backend or of a proxy in front.
  }
  if (status === 401 && CALLER === "visitor") said = LINK_ENDED;
  else if (status === 401 && said === "Log in to go on.") said = "";
  else if (said === RELAYED) said = `${WORDS[status] ?? ""} The file server answered ${status}.`.trim();
  const message = said || WORDS[status] || `The server answered ${status}.`;
  return new Failure(message, status, requestId ?? "");
}

// MKCOL, MOVE, COPY or DELETE. By fetch, as XMLHttpRequest would repeat it wherever a redirect points.
export async function change(method, url, headers = {}) {
  let answer, text;
  try {
    answer = await fetch(url, { method, headers: { "X-Davgate-Caller": CALLER, ...headers }, redirect: "manual" });
    text = await answer.text();
  } catch {
    throw new Failure("The connection broke.");
  }
  if (answer.type === "opaqueredirect") throw new Failure(REDIRECTED, 302);
  if (!answer.ok || answer.status === 207) throw failureOf(answer.status, text, answer.headers.get("X-Request-Id"));
}

// XMLHttpRequest, as fetch tells nothing of an upload's progress.
export function send(method, url, { headers = {}, body = null, signal, onProgress } = {}) {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open(method, url);
    for (const header of Object.entries({ "X-Davgate-Caller": CALLER, ...headers })) request.setRequestHeader(...header);
    if (onProgress) request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onload = () => {
      const { status, responseText, responseURL } = request;
      if (method === "PUT" && responseURL !== new URL(url, location).href) reject(new Failure(REDIRECTED, 302));
      else if (status < 300 && (status !== 207 || method === "PROPFIND")) resolve(request);
      else reject(failureOf(status, responseText, request.getResponseHeader("X-Request-Id")));
    };
    const unread = body instanceof Blob ? ", or the file could not be read" : "";
    request.onerror = () => reject(new Failure(`The connection broke${unread}.`));
    request.onabort = () => reject(signal?.reason ?? new Failure("It was interrupted."));
    signal?.addEventListener("abort", () => request.abort());
    request.send(body);
  });
}

export const inside = (folder, name) => folder + encodeURIComponent(name.toWellFormed?.() ?? name);

// "file", "folder", or "" if the caller sees nothing there.
export async function kindAt(url, signal) {
  try {
    const answer = await send("PROPFIND", url, { headers: { Depth: "0" }, signal });
    return /<([\w.-]+:)?collection[\s/>]/.test(answer.responseText) ? "folder" : "file";
  } catch (failure) {
    if (failure.status === 404 || failure.status === 401) return "";
    if (failure.status === 405) return "folder"; // Apache, if it holds an index file
    throw failure;
  }
}

// Whether an upload would replace a file. It fails as the upload would, before any of it is sent.
export async function wouldReplace(url, size, signal) {
  const headers = { "Content-Range": `bytes */${size}` };
  return (await send("PUT", url, { headers, signal })).status === 200;
}

// "plan (2).txt". It works alike on a name and on its form in a URL.
export function marked(name, mark, isFolder = false) {
  const dot = isFolder ? -1 : name.search(/(?!^)(\.tar)?\.[^.]*$/);
  return dot < 0 ? name + mark : name.slice(0, dot) + mark + name.slice(dot);
}

export function checkName(name) {
  if (!name || name === "." || name === "..") throw new Failure("This cannot be a name.");
  if (name.includes("/")) throw new Failure("A name cannot contain a slash.");
  if (new Blob([name]).size > LONGEST_NAME) throw new Failure("This name is too long.");
}
