// Dense traces are written straight into pixels. With 64 channels there are 100,000 columns in a
// view, and a call to the canvas for each of them would take longer than reading the samples.

/** A transparent layer over a canvas, on which vertical strokes are painted. */
export class PixelLayer {
  /** @param {CanvasRenderingContext2D} pen */
  constructor(pen) {
    this.pen = pen;
    /** Made on first use, since many views have no dense trace. @type {ImageData | null} */
    this.image = null;
    this.pixels = new Uint32Array();
    this.width = pen.canvas.width;
    this.height = pen.canvas.height;
    this.ratio = devicePixelRatio;
    this.colour = 0;
  }

  /** @param {string} colour Such as "#1f3552". */
  setColour(colour) {
    const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
    this.colour = red | (green << 8) | (blue << 16);
  }

  /** Paint a rectangle, in CSS pixels. It is at least one pixel wide, and its ends are smoothed.
   * @param {number} left @param {number} right @param {number} top @param {number} bottom */
  paint(left, right, top, bottom) {
    const { width, height, ratio, colour } = this;
    const first = Math.round(left * ratio);
    const last = Math.min(Math.max(Math.round(right * ratio), first + 1), width);
    if (last <= 0 || first >= width || !height) return;
    if (!this.image) {
      this.image = new ImageData(width, height);
      this.pixels = new Uint32Array(this.image.data.buffer);
    }

    const { pixels } = this;
    const from = Math.max(top * ratio, 0);
    const to = Math.min(bottom * ratio, height);
    for (let y = Math.floor(from); y < to; y++) {
      const opacity = Math.round(255 * (Math.min(to, y + 1) - Math.max(from, y)));
      for (let at = y * width + Math.max(first, 0); at < y * width + last; at++) {
        if (opacity > pixels[at] >>> 24) pixels[at] = colour | (opacity << 24);
      }
    }
  }

  /** Put the layer on the canvas. */
  show() {
    if (!this.image) return;
    const layer = new OffscreenCanvas(this.width, this.height);
    layer.getContext("2d")?.putImageData(this.image, 0, 0);
    this.pen.drawImage(layer, 0, 0, this.width / this.ratio, this.height / this.ratio);
  }
}
