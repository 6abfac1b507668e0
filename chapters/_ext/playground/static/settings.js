// What the build wrote into the page: its parts, and the tables of scene.py and presets.py.
export const root = document.querySelector(".playground");
export const part = (name) => root.querySelector(`[data-part=${name}]`);
export const settings = JSON.parse(part("settings").textContent);
