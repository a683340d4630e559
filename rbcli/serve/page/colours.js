// The colours of a field, from its least value to its greatest.

// Viridis (van der Walt and Smith, CC0), at nine stops.
const STOPS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];
export const COLOURS = Uint8ClampedArray.from({ length: 4 * 256 }, (_, i) => {
  const t = ((i >> 2) / 255) * 8, stop = Math.min(7, Math.floor(t)), channel = i & 3;
  return channel === 3 ? 255 : STOPS[stop][channel] * (stop + 1 - t) + STOPS[stop + 1][channel] * (t - stop);
});

export function colour(share) {
  const first = 4 * Math.round(255 * Math.min(1, Math.max(0, share)));
  return `rgb(${COLOURS.slice(first, first + 3)})`;
}

export function paintLegend(canvas) {
  canvas.getContext("2d").putImageData(new ImageData(COLOURS, 256, 1), 0, 0);
}
