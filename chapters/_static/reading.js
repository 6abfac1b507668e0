// Mends what the theme and the browser do as a reader moves about the book.
{
  const root = document.documentElement;

  // The theme's own script runs next, and logs an error if no mode is chosen.
  root.dataset.mode ||= "auto";

  // Paper is white, so print in the light theme.
  let screenTheme;
  addEventListener("beforeprint", () => {
    screenTheme ??= root.dataset.theme;
    root.dataset.theme = "light";
  });
  addEventListener("afterprint", () => {
    root.dataset.theme = screenTheme;
    screenTheme = undefined;
  });

  // On a phone the contents are a drawer, which would stay in front of the chosen section.
  addEventListener("click", ({ target }) => target.closest("a[href]")?.closest("dialog")?.close());

  // Maths, fonts and pictures move the text after the browser has gone to a section. So hold the
  // section in place until the reader takes over. Back and Reload have a place of their own.
  const section = document.getElementById(location.hash.slice(1));
  if (section && performance.getEntriesByType("navigation")[0]?.type === "navigate") {
    const holder = new ResizeObserver(() => section.scrollIntoView());
    holder.observe(document.querySelector("main"));
    for (const action of ["wheel", "pointerdown", "keydown", "hashchange"]) {
      addEventListener(action, () => holder.disconnect(), { capture: true, once: true });
    }
  }

  for (const range of document.querySelectorAll(".bd-article [type=range]")) {
    // After Back, the browser would put the thumb where it was, under the starting picture.
    range.autocomplete = "off";

    // A touch moves the thumb at once. If it turns out to be a scroll, the browser cancels it.
    let untouched;
    range.addEventListener("pointerdown", () => (untouched = range.value));
    range.addEventListener("pointercancel", () => {
      range.value = untouched;
      range.dispatchEvent(new Event("input"));
    });
  }
}
