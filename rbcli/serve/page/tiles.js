// Draws the tiles of a power map, coloured by their watts, and finds the tile under the pointer.
import { colour } from "./colours.js";
import { sharpContext } from "./dom.js";
import { figure } from "./numbers.js";

const WIDTH = 288;

export class Tiles {
  constructor(canvas, rectangles, onchoose) {
    const [left, bottom, right, top] = [Math.min, Math.min, Math.max, Math.max].map(
      (pick, side) => rectangles.reduce((best, own) => pick(best, own[side]), rectangles[0][side]),
    );
    const height = Math.min(WIDTH, Math.max(40, (WIDTH * (top - bottom)) / (right - left) || 0));
    // A map on a line has no extent along one axis, and its tiles fill that axis.
    const span = (from, to, low, high, size) => (high > low ? [from - low, to - from].map((x) => (size * x) / (high - low)) : [0, size]);
    this.boxes = rectangles.map(([x0, y0, x1, y1]) => {
      const [x, w] = span(x0, x1, left, right, WIDTH), [y, h] = span(y0, y1, bottom, top, height);
      return [x, height - y - h, w, h];
    });
    Object.assign(this, { canvas, height });
    canvas.onclick = (event) => {
      const [px, py] = [event.offsetX, event.offsetY].map((own) => (own * WIDTH) / canvas.clientWidth);
      const tile = this.boxes.findIndex(([x, y, w, h]) => px >= x && px <= x + w && py >= y && py <= y + h);
      if (tile >= 0) onchoose(tile);
    };
  }

  draw(watts, low, high, chosen) {
    const context = sharpContext(this.canvas, WIDTH, this.height);
    Object.assign(context, { textAlign: "center", strokeStyle: "#fff8" });
    this.boxes.forEach(([x, y, w, h], tile) => {
      const share = (watts[tile] - low) / (high - low) || 0, text = figure(watts[tile], 3);
      context.fillStyle = colour(share);
      context.fillRect(x, y, w, h);
      if (w > 6) context.strokeRect(x, y, w, h);
      context.fillStyle = share > 0.6 ? "#000" : "#fff";
      if (h > 13 && context.measureText(text).width < w) context.fillText(text, x + w / 2, y + h / 2);
    });
    Object.assign(context, { strokeStyle: "#f33", lineWidth: 3 });
    if (chosen >= 0) context.strokeRect(...this.boxes[chosen]);
  }
}
