// Downloads Python, NumPy and the library's wheel, and passes each scene to answer.py.
const PACKAGES = ["numpy", "covsteer", "playground"];

/** Every file as a blob, under its role. */
async function download(downloads) {
  const total = Object.values(downloads).reduce((sum, file) => sum + file.bytes, 0);
  let bytes = 0;
  const one = async ({ address, bytes: expected }) => {
    const response = await fetch(new URL(address, import.meta.url));
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    const reader = response.body.getReader();
    const chunks = [];
    for (let chunk; (chunk = (await reader.read()).value); ) {
      chunks.push(chunk);
      postMessage({ kind: "progress", bytes: (bytes += chunk.length), total });
    }
    const blob = new Blob(chunks, { type: address.includes(".wasm?") ? "application/wasm" : "text/javascript" });
    if (blob.size !== expected) throw new Error(`it has ${blob.size} bytes, not ${expected}. Reload the page`);
    return blob;
  };
  const named = ([role, file]) =>
    one(file).then(
      (blob) => [role, blob],
      (error) => Promise.reject(new Error(`${file.address.split("?")[0]} did not arrive: ${error.message}`)),
    );
  return Object.fromEntries(await Promise.all(Object.entries(downloads).map(named)));
}

/** Returns answer.py's `reply`. */
async function startPython(files) {
  // Pyodide waits for ever if the browser refuses its WebAssembly, so find that out first.
  await WebAssembly.compile(await files.wasm.arrayBuffer());
  // It fetches that file by itself. All else that it needs is handed to it.
  const indexURL = new URL(".", import.meta.url).href;
  const network = fetch;
  self.fetch = async (address, options) =>
    `${address}`.endsWith(".wasm") ? new Response(files.wasm) : network(address, options);

  const { loadPyodide } = await import(URL.createObjectURL(files.loader));
  const python = await loadPyodide({
    indexURL,
    createPyodideModule: (await import(URL.createObjectURL(files.glue))).default,
    stdLibURL: URL.createObjectURL(files.stdlib),
    lockFileContents: await files.lock.text(),
    packageBaseUrl: indexURL,
  });
  const extractDir = python.runPython("import site; site.getsitepackages()[0]");
  for (const role of PACKAGES) python.unpackArchive(await files[role].arrayBuffer(), "zip", { extractDir });
  return python.pyimport("playground.answer").reply;
}

/** See solver.js. Only a synchronous request can be made in the middle of a solve. */
function isValid(ticket) {
  const request = new XMLHttpRequest();
  try {
    request.open("GET", ticket, false);
    request.send();
    return request.status === 200;
  } catch {
    return false;
  }
}

let reply;
const fail = (error) => postMessage({ kind: "fault", text: `${error?.message ?? error}`.trim().split("\n").at(-1) });
onunhandledrejection = ({ reason }) => fail(reason);
onmessage = async ({ data: { downloads, scene, ticket } }) => {
  try {
    if (downloads) {
      reply = await startPython(await download(downloads));
      postMessage({ kind: "ready" });
    } else {
      postMessage({ kind: "answer", answer: reply(JSON.stringify(scene), () => isValid(ticket)) });
    }
  } catch (error) {
    fail(error);
  }
};
