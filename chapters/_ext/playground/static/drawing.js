// Draws the grid, the problem and the answer. Nothing here computes any part of an answer.
import { along, placeOf } from "./frame.js";
import { part, settings } from "./settings.js";

const TICK_PIXELS = 45; // The least distance between two lines of the grid.
const PULL = (4 / 3) * (Math.SQRT2 - 1); // The length of the tangents that make a Bézier curve a quarter circle.
const QUARTERS = [[1, 0], [0, 1], [-1, 0], [0, -1]]; // Where each one starts.

const mark = (name) => part("drawing").querySelector(`[data-mark=${name}]`);
const line = (frame, points) => `M${points.map((point) => at(frame, point)).join("L")}`;

function at(frame, point) {
  const [x, y] = frame.pixel(point);
  return `${Math.round(10 * x) / 10} ${Math.round(10 * y) / 10}`;
}

/** A mark that has not changed is left alone, so that the browser does not paint it again. */
function draw(name, pieces) {
  const outline = pieces.join("");
  if (mark(name).getAttribute("d") !== outline) mark(name).setAttribute("d", outline);
}

/** Four Bézier curves. SVG's own arcs go wrong for an ellipse that is thinner than the rounding of a pixel. */
function ellipse(frame, [x, y], radius1, radius2, degrees) {
  const [[x1, y1], [x2, y2]] = [along([0, 0], radius1, degrees), along([0, 0], radius2, degrees + 90)];
  const point = (u, v) => at(frame, [x + u * x1 + v * x2, y + u * y1 + v * y2]);
  const quarter = ([u, v]) => `C${point(u - PULL * v, v + PULL * u)} ${point(PULL * u - v, PULL * v + u)} ${point(-v, u)}`;
  return `M${point(1, 0)}${QUARTERS.map(quarter).join("")}Z`;
}

const reach = (variance) => settings.sigmas * Math.sqrt(Math.max(variance, 0));

function spread(frame, mean, [[xx, xy], [, yy]]) {
  const middle = (xx + yy) / 2;
  const halfDifference = Math.hypot((xx - yy) / 2, xy); // Of the two eigenvalues.
  const degrees = (Math.atan2(2 * xy, xx - yy) * 90) / Math.PI;
  return ellipse(frame, mean, reach(middle + halfDifference), reach(middle - halfDifference), degrees);
}

/** The corners of a box around each ellipse of the answer. */
export const cornersOf = ({ means = [], covariances }) =>
  means.flatMap(([x, y], k) => {
    const [dx, dy] = [0, 1].map((i) => reach(covariances[k][i][i]));
    return [[x - dx, y - dy], [x + dx, y + dy]];
  });

export function drawAnswer(frame, { means = [], covariances, paths = [] } = {}) {
  const ellipses = means.map((mean, k) => spread(frame, mean, covariances[k]));
  draw("steps", ellipses.slice(1, -1));
  draw("final", ellipses.slice(-1));
  draw("paths", paths.map((path) => line(frame, path)));
}

/** Each stalk is a pair of points. */
export function drawProblem(frame, scene, stalks) {
  for (const name of ["start", "target"]) {
    const radii = [reach(scene[`${name}_var1`]), reach(scene[`${name}_var2`])];
    draw(name, [ellipse(frame, placeOf(scene, name), ...radii, scene[`${name}_angle`])]);
  }
  const radius = scene.obstacle_radius;
  draw("obstacle", scene.obstacle ? [ellipse(frame, placeOf(scene, "obstacle"), radius, radius, 0)] : []);

  const far = 2 * frame.width;
  const [one, other] = [far, -far].map((length) => along(placeOf(scene, "wall"), length, scene.wall_angle + 90));
  const behind = (point) => along(point, far, scene.wall_angle);
  draw("wall", scene.wall ? [line(frame, [one, other, behind(other), behind(one)]), "Z"] : []);
  draw("stalks", stalks.map((stalk) => line(frame, stalk)));
}

export function drawGrid(frame, system) {
  const least = TICK_PIXELS / frame.scale;
  const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(least))).find((s) => s >= least);
  const ticks = (low, length) => {
    const values = [];
    for (let i = Math.ceil(low / step); i * step < low + length; i++) values.push(+(i * step).toPrecision(6));
    return values;
  };
  const label = (text, x, y, anchor) => {
    const element = document.createElementNS(mark("labels").namespaceURI, "text");
    Object.entries({ x, y, "text-anchor": anchor }).forEach(([key, value]) => element.setAttribute(key, value));
    element.textContent = `${text}`.replace("-", "−");
    return element;
  };
  const [width, height] = [frame.width * frame.scale, frame.height * frame.scale];
  const columns = ticks(frame.left, frame.width).map((x) => [x, frame.pixel([x, 0])[0]]);
  const rows = ticks(frame.top - frame.height, frame.height).map((y) => [y, frame.pixel([0, y])[1]]);
  draw("grid", [...columns.map(([, x]) => `M${x} 0V${height}`), ...rows.map(([, y]) => `M0 ${y}H${width}`)]);

  // The corners are left to the names of the axes.
  const [across, up] = settings.systems[system].axes;
  mark("labels").replaceChildren(
    ...columns.filter(([, x]) => 25 < x && x < width - 70).map(([value, x]) => label(value, x, height - 5, "middle")),
    ...rows.filter(([, y]) => 28 < y && y < height - 22).map(([value, y]) => label(value, 4, y + 4, "start")),
    label(across, width - 5, height - 5, "end"),
    label(up, 4, 14, "start"),
  );
}
