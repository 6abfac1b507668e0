// The status, the figures, the note and the Python. playground.css fades those of an earlier problem.
import { part } from "./settings.js";

const SPEECH_DELAY = 600; // Milliseconds. A screen reader hears only the answer at the end of a drag.
const NOTHING = "–";

let speech;

const gapText = (gap) => (gap === 0 || gap >= 1e-4 ? `${+gap.toPrecision(2)}` : gap.toExponential(1));

/** `answer` is the last one, if any. Unless it is the current problem's, `pending` says why not. */
export function showReadout(answer, pending) {
  const texts = {
    status: pending?.status ?? answer.status,
    note: pending?.note ?? answer.note,
    cost: answer?.cost?.toPrecision(7) ?? NOTHING,
    gap: typeof answer?.gap === "number" ? gapText(answer.gap) : NOTHING,
    script: answer?.script ?? "# The Python comes with the answer.",
  };
  for (const [name, text] of Object.entries(texts)) {
    if (part(name).textContent !== text) part(name).textContent = text;
  }
  part("status").dataset.status = texts.status;

  clearTimeout(speech);
  if (pending) return;
  const spoken = "cost" in answer ? `${answer.status}, at a cost of ${texts.cost}` : answer.note;
  speech = setTimeout(() => (part("spoken").textContent = spoken), SPEECH_DELAY);
}
