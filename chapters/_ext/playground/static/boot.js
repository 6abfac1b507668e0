// Starts the page where it can run. A file on disk may load neither a module nor a worker.
{
  const fault = document.querySelector(".playground [data-part=fault]");
  const builtWithoutRuntime = fault.textContent !== "";
  const stayStill = (reason) => (fault.textContent = `This is a still picture, because ${reason}.`);

  if (builtWithoutRuntime) {
    // The page already says why.
  } else if (location.protocol === "file:") {
    stayStill("a page opened from disk cannot start Python. Run “make serve”, and open the address that it prints");
  } else if (!window.WebAssembly || !window.Worker) {
    stayStill("this browser has no WebAssembly, or has it turned off");
  } else {
    import("./page.js").catch((error) => stayStill(`the page’s script did not load (${error.message})`));
  }
}
