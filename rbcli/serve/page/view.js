// The camera on the part: it turns, moves and zooms, by the pointer or by the keys. z is up in 3D.
import { Raster } from "./raster.js";

const KEYS = { ArrowLeft: [-15, 0], ArrowRight: [15, 0], ArrowUp: [0, -15], ArrowDown: [0, 15] };
const ZOOMS = { "+": 1.25, "=": 1.25, "-": 0.8 };
const FIRST_CAMERA = { zoom: 1, right: 0, down: 0, yaw: 0.6, pitch: 0.45 };
const THIN = 20; // A plane part that is this many times longer than wide is drawn wider.

function extent(points, dimension) {
  const low = Array(dimension).fill(Infinity), high = low.map((x) => -x);
  points.forEach((x, i) => {
    low[i % dimension] = Math.min(low[i % dimension], x);
    high[i % dimension] = Math.max(high[i % dimension], x);
  });
  return { size: low.map((x, i) => high[i] - x), middle: low.map((x, i) => (high[i] + x) / 2) };
}

export class View {
  constructor(canvas, dimension, points) {
    Object.assign(this, { canvas, dimension, camera: FIRST_CAMERA });
    const { size } = extent(points, dimension), longest = Math.max(...size);
    this.stretch = size.map((own) => (dimension === 2 && longest > THIN * own ? Number((longest / own / 8).toPrecision(1)) : 1));
    canvas.onpointerdown = (event) => (canvas.setPointerCapture(event.pointerId), this.probe(event));
    canvas.onpointermove = (event) => (event.buttons ? this.move(event.movementX, event.movementY, event.shiftKey) : this.probe(event));
    canvas.onpointerleave = () => this.probe(null);
    canvas.onkeydown = (event) => {
      if (event.ctrlKey || event.metaKey || event.altKey || !(KEYS[event.key] || ZOOMS[event.key])) return;
      event.preventDefault();
      if (KEYS[event.key]) this.move(...KEYS[event.key], event.shiftKey);
      else this.zoom(ZOOMS[event.key]);
    };
    canvas.addEventListener("wheel", (event) => (event.preventDefault(), this.zoom(0.999 ** event.deltaY)), { passive: false });
    new ResizeObserver(() => this.look(this.camera)).observe(canvas);
  }

  move(dx, dy, pans) {
    const { right, down, yaw, pitch } = this.camera;
    const turned = { yaw: yaw + dx / 150, pitch: Math.max(-1.57, Math.min(1.57, pitch + dy / 150)) };
    this.look({ ...this.camera, ...(pans || this.dimension === 2 ? { right: right + dx, down: down + dy } : turned) });
  }

  zoom(wanted) {
    const { zoom, right, down } = this.camera, factor = Math.min(200, Math.max(0.3, zoom * wanted)) / zoom;
    this.look({ ...this.camera, zoom: zoom * factor, right: right * factor, down: down * factor });
  }

  look(camera) {
    this.camera = { ...FIRST_CAMERA, ...camera };
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      if (this.shape) this.rasterise(), this.paint();
    });
  }

  // `shape` has the points and the triangles, `shares` the field from 0 to 1, and `peak` a place to mark.
  show(shape, shares, peak) {
    const isNew = shape !== this.shape;
    Object.assign(this, { shape, shares, peak });
    if (isNew) this.rasterise();
    this.paint();
  }

  // Each point's pixel, and its distance towards the eye.
  project(points) {
    const { dimension, camera, middle, scale, stretch } = this, count = points.length / dimension, seen = new Float32Array(3 * count);
    const [cy, sy, cp, sp] = [Math.cos(camera.yaw), Math.sin(camera.yaw), Math.cos(camera.pitch), Math.sin(camera.pitch)];
    for (let i = 0; i < count; i++) {
      let right = (points[dimension * i] - middle[0]) * stretch[0], up = (points[dimension * i + 1] - middle[1]) * stretch[1], near = 0;
      if (dimension === 3) {
        const away = sy * right + cy * up, z = points[3 * i + 2] - middle[2];
        [right, up, near] = [cy * right - sy * up, cp * z + sp * away, sp * z - cp * away];
      }
      seen[3 * i] = this.raster.width / 2 + camera.right + scale * right;
      seen[3 * i + 1] = this.raster.height / 2 + camera.down - scale * up;
      seen[3 * i + 2] = scale * near;
    }
    return seen;
  }

  rasterise() {
    const { canvas, dimension, shape, stretch } = this;
    const width = Math.max(1, canvas.clientWidth), height = Math.max(1, canvas.clientHeight);
    if (this.raster?.width !== width || this.raster.height !== height) {
      Object.assign(canvas, { width, height });
      this.raster = new Raster(width, height);
    }
    const { size, middle } = extent(shape.points, dimension);
    const fit = dimension === 2 ? Math.min(width / size[0] / stretch[0], height / size[1] / stretch[1]) : Math.min(width, height) / Math.hypot(...size);
    Object.assign(this, { middle, scale: 0.96 * this.camera.zoom * fit });
    this.raster.fill(this.project(shape.points), shape, dimension === 3);
  }

  paint() {
    const context = this.canvas.getContext("2d");
    context.putImageData(this.raster.paint(this.shares), 0, 0);
    if (this.peak) this.markPeak(context);
    this.probe(this.pointer);
  }

  // A ring with a label. The ring is dashed if the place lies behind or inside what is drawn.
  markPeak(context) {
    const { width, height, depth } = this.raster, [x, y, z] = this.project(this.peak.drawn);
    if (!(x >= 0 && x <= width && y >= 0 && y <= height)) return;
    const isHidden = depth[Math.round(y) * width + Math.round(x)] > z + 4, text = this.peak.text + (isHidden ? " (hidden)" : "");
    context.setLineDash(isHidden ? [4, 3] : []);
    for (const [strokeStyle, lineWidth] of [["#fff", 5], ["#e11", 2.5]]) {
      Object.assign(context, { strokeStyle, lineWidth }).beginPath();
      context.arc(x, y, 7, 0, 2 * Math.PI);
      context.stroke();
    }
    Object.assign(context, { font: "600 13px system-ui, sans-serif", textBaseline: "middle", fillStyle: "#fffe" });
    const length = context.measureText(text).width + 8, left = x + 12 + length < width ? x + 12 : Math.max(0, x - 12 - length);
    const top = y > 32 ? y - 30 : y + 10;
    context.fillRect(left, top, length, 20);
    Object.assign(context, { fillStyle: "#b00" }).fillText(text, left + 4, top + 10);
  }

  probe(pointer) {
    const pixel = pointer && Math.floor(pointer.offsetY) * this.canvas.width + Math.floor(pointer.offsetX);
    this.pointer = pointer && { offsetX: pointer.offsetX, offsetY: pointer.offsetY };
    this.onprobe?.(pointer && this.raster?.owner[pixel] >= 0 ? this.raster.share(this.shares, pixel) : null);
  }
}
