// The part of the plane that the picture shows, and the pixel at which a point falls.
import { part, settings } from "./settings.js";

const MARGIN = 0.03; // Around a point that has to be taken in, as a share of the system's own width.

export const along = ([x, y], length, degrees) => {
  const radians = (degrees * Math.PI) / 180;
  return [x + length * Math.cos(radians), y + length * Math.sin(radians)];
};

/** The centre of the start, the target, the wall or the obstacle. */
export const placeOf = (scene, name) => [scene[`${name}_x`], scene[`${name}_y`]];

export class Frame {
  /** The system's own frame, widened to take in these points. */
  constructor(system, points) {
    const [left, bottom, width] = settings.systems[system].frame;
    const margin = MARGIN * width;
    const [xs, ys] = [0, 1].map((i) => points.flatMap((point) => [point[i] - margin, point[i] + margin]));
    xs.push(left, left + width);
    ys.push(bottom, bottom + width / settings.aspect);
    const [x0, x1, y0, y1] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    this.width = Math.max(x1 - x0, (y1 - y0) * settings.aspect);
    this.height = this.width / settings.aspect;
    this.left = (x0 + x1 - this.width) / 2;
    this.top = (y0 + y1 + this.height) / 2;
    this.measure();
  }

  /** Call this when the picture changes size. */
  measure() {
    this.scale = part("picture").clientWidth / this.width; // Pixels to a unit.
  }

  pixel([x, y]) {
    return [(x - this.left) * this.scale, (this.top - y) * this.scale];
  }

  /** The nearest point that is at least so many pixels inside the picture. */
  inside([x, y], pixels) {
    const inset = pixels / this.scale;
    const between = (value, low, high) => Math.min(Math.max(value, low + inset), high - inset);
    return [between(x, this.left, this.left + this.width), between(y, this.top - this.height, this.top)];
  }

  /** Whether the two look alike, to a twentieth of the width. */
  resembles(other) {
    return ["left", "top", "width"].every((key) => Math.abs(this[key] - other[key]) < this.width / 20);
  }
}
