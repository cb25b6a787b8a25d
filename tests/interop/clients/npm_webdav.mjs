// Calls one method of npm's `webdav` client and prints its result as JSON.
import { readFile, writeFile } from "node:fs/promises";
import { pathToFileURL } from "node:url";

const [folder, url, username, password, call] = process.argv.slice(2);
const { createClient } = await import(pathToFileURL(`${folder}/dist/node/index.js`));
const client = createClient(url, { username, password });
const methods = {
  ...client,
  upload: async (source, name) => client.putFileContents(name, await readFile(source)),
  download: async (name, target) => writeFile(target, await client.getFileContents(name)),
};

const [method, ...parameters] = JSON.parse(call);
console.log(JSON.stringify((await methods[method](...parameters)) ?? null));
