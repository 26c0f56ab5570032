// Dense traces are written straight into pixels. With 64 channels there are 100,000 columns in a
// view, and a call to the canvas for each of them would take longer than reading the samples.

/** The last image that was painted for each canvas. Clearing it is quicker than making another.
 * @type {WeakMap<HTMLCanvasElement, ImageData>} */
const IMAGES = new WeakMap();

/** A transparent image of the size of a canvas. @param {HTMLCanvasElement} canvas */
function blankImage(canvas) {
  const last = IMAGES.get(canvas);
  if (last?.width === canvas.width && last.height === canvas.height) {
    last.data.fill(0);
    return last;
  }
  const image = new ImageData(canvas.width, canvas.height);
  IMAGES.set(canvas, image);
  return image;
}

/** An integer from 0 to `highest`. `| 0` tells the compiler its type, which makes loops faster.
 * @param {number} value @param {number} highest */
function clampToInteger(value, highest) {
  return Math.min(Math.max(value, 0), highest) | 0;
}

/** A transparent layer over a canvas, on which vertical strokes are painted. */
export class PixelLayer {
  /** @param {CanvasRenderingContext2D} pen */
  constructor(pen) {
    this.pen = pen;
    /** Made on first use, since many views have no dense trace. @type {ImageData | null} */
    this.image = null;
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

  /** Paint strokes, in CSS pixels. Each is at least one pixel wide, and its ends are smoothed.
   * @param {Float64Array} strokes The left edge, the top and the bottom of each, in turn.
   * @param {number} strokeWidth */
  paint(strokes, strokeWidth) {
    const { width, height, ratio, colour } = this;
    if (!width || !height) return;
    this.image ??= blankImage(this.pen.canvas);
    const pixels = new Int32Array(this.image.data.buffer);

    for (let i = 0; i < strokes.length; i += 3) {
      const left = Math.round(strokes[i] * ratio);
      const right = Math.round((strokes[i] + strokeWidth) * ratio);
      const first = clampToInteger(left, width);
      const last = clampToInteger(Math.max(right, left + 1), width);
      const top = Math.max(strokes[i + 1] * ratio, 0);
      const bottom = Math.min(strokes[i + 2] * ratio, height);
      for (let y = top | 0; y < bottom; y++) {
        let opacity = 255;
        if (y < top || y + 1 > bottom) {
          const covered = Math.min(bottom, y + 1) - Math.max(top, y);
          opacity = (255 * covered + 0.5) | 0;
        }
        for (let at = y * width + first; at < y * width + last; at++) {
          if (opacity > pixels[at] >>> 24) pixels[at] = colour | (opacity << 24);
        }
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
