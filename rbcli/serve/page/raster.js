// Triangles, drawn pixel by pixel with a depth buffer. This needs no WebGL, which remote desktops
// often lack. A new field on the same triangles only recolours the pixels.
import { COLOURS } from "./colours.js";

export class Raster {
  constructor(width, height) {
    Object.assign(this, { width, height, image: new ImageData(width, height) });
    this.owner = new Int32Array(width * height);
    this.isOutline = new Uint8Array(width * height);
    [this.depth, this.s, this.t] = [0, 1, 2].map(() => new Float32Array(width * height));
  }

  // Finds for each pixel the nearest triangle, and two barycentric coordinates in it. `seen` holds each
  // vertex's pixel and its distance towards the eye. Where `beyond` is positive, the part is cut away.
  fill(seen, { triangles, regions, beyond }, isShaded) {
    const { width, height, owner, depth, s, t } = this, light = new Float32Array(triangles.length / 3);
    Object.assign(this, { triangles, light });
    this.image.data.fill(0);
    owner.fill(-1);
    depth.fill(-Infinity);
    for (let n = 0; n < light.length; n++) {
      const i = triangles[3 * n], j = triangles[3 * n + 1], k = triangles[3 * n + 2];
      const x0 = seen[3 * i], y0 = seen[3 * i + 1], z0 = seen[3 * i + 2];
      const ux = seen[3 * j] - x0, uy = seen[3 * j + 1] - y0, uz = seen[3 * j + 2] - z0;
      const vx = seen[3 * k] - x0, vy = seen[3 * k + 1] - y0, vz = seen[3 * k + 2] - z0;
      const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz, area = ux * vy - uy * vx;
      if (!area) continue;
      const b0 = beyond[i], bu = beyond[j] - b0, bv = beyond[k] - b0;
      const facing = Math.abs(0.3 * nx - 0.6 * ny + 0.74 * area) / Math.sqrt(nx * nx + ny * ny + area * area);
      light[n] = isShaded ? 0.68 + 0.32 * facing : 1;
      const left = Math.max(0, Math.ceil(x0 + Math.min(0, ux, vx))), right = Math.min(width - 1, x0 + Math.max(0, ux, vx));
      const top = Math.max(0, Math.ceil(y0 + Math.min(0, uy, vy))), bottom = Math.min(height - 1, y0 + Math.max(0, uy, vy));
      for (let y = top; y <= bottom; y++) {
        for (let x = left; x <= right; x++) {
          const p = ((x - x0) * vy - (y - y0) * vx) / area, q = (ux * (y - y0) - uy * (x - x0)) / area;
          const pixel = y * width + x, z = z0 + p * uz + q * vz;
          if (p < -1e-4 || q < -1e-4 || p + q > 1.0001 || z <= depth[pixel] || b0 + p * bu + q * bv > 0) continue;
          owner[pixel] = n;
          depth[pixel] = z;
          s[pixel] = p;
          t[pixel] = q;
        }
      }
    }
    this.outline(regions);
  }

  // Lists the covered pixels, and marks each whose right or lower neighbour lies in another region.
  outline(regions) {
    const { width, owner, isOutline } = this, covered = new Int32Array(owner.length);
    let count = 0;
    for (let pixel = 0; pixel < owner.length - width; pixel++) {
      const own = owner[pixel], right = owner[pixel + 1], below = owner[pixel + width];
      if (own < 0) continue;
      covered[count++] = pixel;
      isOutline[pixel] = (right >= 0 && regions[right] !== regions[own]) || (below >= 0 && regions[below] !== regions[own]);
    }
    this.covered = covered.subarray(0, count);
  }

  // Interpolates the vertices' `shares` at a pixel that a triangle covers.
  share(shares, pixel) {
    const { triangles } = this, n = 3 * this.owner[pixel], first = shares[triangles[n]];
    return first + this.s[pixel] * (shares[triangles[n + 1]] - first) + this.t[pixel] * (shares[triangles[n + 2]] - first);
  }

  // Every update runs this loop, so it visits only the covered pixels.
  paint(shares) {
    const { covered, owner, light, isOutline } = this, bytes = new Uint8Array(this.image.data.buffer);
    for (let i = 0; i < covered.length; i++) {
      const pixel = covered[i], share = this.share(shares, pixel), colour = 4 * ((255 * share + 0.5) | 0);
      const shade = isOutline[pixel] ? 0 : light[owner[pixel]], ink = isOutline[pixel] && share < 0.6 ? 255 : 0;
      bytes[4 * pixel] = ink + COLOURS[colour] * shade;
      bytes[4 * pixel + 1] = ink + COLOURS[colour + 1] * shade;
      bytes[4 * pixel + 2] = ink + COLOURS[colour + 2] * shade;
      bytes[4 * pixel + 3] = 255;
    }
    return this.image;
  }
}
